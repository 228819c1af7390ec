/* Node 2 always has a packet for node 1, and is away for argv[1] microseconds in each loop. */
#define VERSION "a macro of the sketch's, with a name that the core has too"
#include <Macstack.h>

static uint32_t clock_us;

void yield() {}
uint32_t micros() { return clock_us += 8; }

/* Each line of standard input is a byte with the time of its arrival. Each line of output is a
 * frame with the time at which it began. A byte that is sent with the driver off is lost. */
class ScriptedLine : public Stream {
public:
    int available() { return receive(), (int)buffer.size(); }
    bool hasEnded() const { return feof(stdin); }

    int read()
    {
        if (!available())
            return -1;
        int byte = buffer.front();
        buffer.pop_front();
        clock_us += 10;
        return byte;
    }

    void write(uint8_t byte)
    {
        if (!isSending)
            printf("%u ", clock_us);
        isSending = true;
        if (driver_level == HIGH)
            printf("%02x", byte);
        clock_us += 87;
    }

    void flush()
    {
        if (isSending)
            printf("\n");
        isSending = false;
    }

private:
    void receive()
    {
        while (nextAt <= clock_us && !hasEnded()) {
            if (buffer.size() < SERIAL_RX_BUFFER_SIZE - 1)
                buffer.push_back(next);
            if (scanf("%u %hhu", &nextAt, &next) != 2)
                break;
        }
    }

    std::deque<uint8_t> buffer;
    uint32_t nextAt = 0;
    uint8_t next = 0;
    bool isSending = false;
};

int main(int, char **argv)
{
    static ScriptedLine line;
    static MacstackNode node(line, 2);

    node.begin(2);
    while (!line.hasEnded()) {
        node.send(1, VERSION, 4);
        node.poll();
        if (driver_level != LOW)
            return 1;
        clock_us += atoi(argv[1]);
    }
    return 0;
}
