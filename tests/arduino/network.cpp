/* A hub and two nodes on one line, for 10 s. Node 2 sends packets to node 3 at random times.
 *
 *     network HUB_DELAY_MS NODE_3_DELAY_MS SIZE
 *
 * It prints how many were confirmed, failed and received, and how many bytes overlapped. Each board
 * is a coroutine with a clock of its own, and the one that is furthest behind runs.
 */
#include <ucontext.h>

#define MACSTACK_HUB 1
#define MACSTACK_MAX_PAYLOAD 64
#include <Macstack.h>

#ifndef BUFFER_BYTES
#define BUFFER_BYTES (SERIAL_RX_BUFFER_SIZE - 1)
#endif
#ifndef FIFO_BYTES /* A UART hands its bytes over at so many, or after two bytes' silence. */
#define FIFO_BYTES 1
#endif

const uint32_t BYTE_US = 87;
const uint32_t END_US = 10'000'000;

struct Board : Stream {
    uint32_t clock = 0;
    uint32_t sendsUntil = 0;
    std::deque<uint8_t> input;
    size_t held = 0; /* the newest bytes of `input`, which are still in the FIFO */
    uint32_t heardAt = 0;
    ucontext_t context;
    char stack[1 << 16];

    int available() override
    {
        if (held >= FIFO_BYTES || clock > heardAt + 2 * BYTE_US)
            held = 0;
        return (int)(input.size() - held);
    }
    int read() override;
    void write(uint8_t byte) override;
    void flush() override {}
};

static Board boards[3];
static Board *running = boards;
static int hubDelay, nodeDelay, size;
static int confirmed, failed, received, overlaps;

static void spend(uint32_t microseconds)
{
    Board *self = running;
    macstack_core::Line *line = macstack_core::activeLine();

    self->clock += microseconds;
    for (Board &board : boards) {
        if (board.clock + 30 < running->clock)
            running = &board;
    }
    if (running->clock > END_US) {
        printf("%d %d %d %d\n", confirmed, failed, received, overlaps);
        exit(0);
    }
    if (running != self)
        swapcontext(&self->context, &running->context);
    macstack_core::activeLine() = line;
}

void yield() {}

uint32_t micros()
{
    spend(8);
    return running->clock;
}

int Board::read()
{
    if (!available())
        return -1;
    int byte = input.front();
    input.pop_front();
    spend(10);
    return byte;
}

void Board::write(uint8_t byte)
{
    uint32_t start = clock;

    sendsUntil = start + BYTE_US;
    spend(BYTE_US);
    for (Board &other : boards) {
        if (&other != this && other.sendsUntil > start) {
            byte = (uint8_t)rand();
            overlaps++;
        }
    }
    for (Board &other : boards) {
        if (other.sendsUntil <= start && other.input.size() < BUFFER_BYTES) {
            other.input.push_back(byte);
            other.held++;
            other.heardAt = clock;
        }
    }
}

static void runHub()
{
    static MacstackHub hub(boards[0]);

    hub.begin(1, 3);
    for (;;) {
        hub.poll();
        spend(1000 * hubDelay);
    }
}

static void runSender()
{
    static MacstackNode node(boards[1]);
    static const char payload[MACSTACK_MAX_PAYLOAD] = "hello";

    node.onOutcome([](const MacstackOutcome &outcome) {
        (outcome.fate == MACSTACK_FATE_CONFIRMED ? confirmed : failed)++;
    });
    node.begin(2);
    if (FIFO_BYTES > 1)
        node.wait(2000); /* until the hub has timed the nodes by their short answers */
    for (;;) {
        node.wait(rand() % 300);
        node.send(3, payload, size);
    }
}

static void runReceiver()
{
    static MacstackNode node(boards[2]);

    node.onPacket([](const MacstackPacket &) { received++; });
    node.begin(3);
    for (;;) {
        node.poll();
        spend(1000 * nodeDelay);
    }
}

int main(int, char **argv)
{
    void (*sketches[])() = {runHub, runSender, runReceiver};

    hubDelay = atoi(argv[1]);
    nodeDelay = atoi(argv[2]);
    size = atoi(argv[3]);
    for (int k = 0; k < 3; k++) {
        getcontext(&boards[k].context);
        boards[k].context.uc_stack = {boards[k].stack, 0, sizeof boards[k].stack};
        makecontext(&boards[k].context, sketches[k], 0);
    }
    setcontext(&running->context);
}
