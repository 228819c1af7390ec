/* The Uno in virtual time: it runs for as many cycles as a simulation orders. */
#include "stepping.h"
#include "uno.h"

#define CYCLES_A_MICROSECOND (UNO_CLOCK_HZ / 1000000)
#define BITS_A_BYTE 10
#define LONGEST_BURST 2048 /* bytes; more than any frame */
#define PAUSE_CYCLES 1600  /* with a byte's time, the longest pause within a frame */

static step_answer answer;
static uint64_t switched_on_ns;
static uint64_t latest_byte_cycles;

/* What it has heard, and the UART has had no room for. The indices wrap with the array. */
static uint8_t input[1 << 16];
static uint16_t input_next;
static uint16_t input_end;

static uint64_t time_ns(void)
{
    return switched_on_ns + (1000 * uno_cycles() / CYCLES_A_MICROSECOND);
}

static uint64_t cycles_at(uint64_t ns)
{
    return (ns - switched_on_ns) * CYCLES_A_MICROSECOND / 1000;
}

static void keep_byte(uint8_t byte)
{
    step_put(&answer, byte, time_ns());
    latest_byte_cycles = uno_cycles();
}

static void read_input(int socket, size_t size)
{
    uint8_t bytes[256];

    while (size > 0) {
        size_t part = size < sizeof bytes ? size : sizeof bytes;
        step_read(socket, bytes, part);
        for (size_t i = 0; i < part; i++)
            input[input_end++] = bytes[i];
        size -= part;
    }
    while (input_next != input_end && uno_can_receive())
        uno_receive(input[input_next++], true);
}

static bool is_within_frame(void)
{
    if (answer.size == 0 || answer.size >= LONGEST_BURST)
        return false;
    bool has_closed = answer.size > 1 && answer.sent[answer.size - 1] == 0;
    bool has_paused = uno_cycles() > latest_byte_cycles + uno_cycles_a_byte() + PAUSE_CYCLES;
    return !has_closed && !has_paused;
}

/* Returns false if the sketch has crashed. */
static bool run(uint64_t until_ns)
{
    bool is_alive = uno_run_until(cycles_at(until_ns));

    while (is_alive && is_within_frame())
        is_alive = uno_run_until(uno_cycles() + 1 + (uno_cycles_a_byte() / 2));
    answer.time_ns = time_ns();
    answer.pins = uno_high_pins();
    answer.baud = uno_cycles_a_byte() ? BITS_A_BYTE * UNO_CLOCK_HZ / uno_cycles_a_byte() : 0;
    return is_alive;
}

void run_stepped(const char *elf_path, int socket)
{
    step_order order;

    if (!uno_load(elf_path, keep_byte))
        exit(1);
    step_send_answer(socket, &answer);
    for (;;) {
        step_read(socket, &order, sizeof order);
        switch (order.command) {
        case STEP_SWITCH_ON:
            switched_on_ns = order.time_ns;
            uno_switch_on(order.value);
            break;
        case STEP_RESET:
            input_next = input_end;
            uno_reset();
            break;
        case STEP_SET_PIN:
            uno_set_pin(order.pin, order.value);
            break;
        case STEP_SET_ANALOG:
            uno_set_analog(order.pin, order.value);
            break;
        case STEP_RUN:
            read_input(socket, order.size);
            if (!run(order.time_ns))
                return;
            step_send_answer(socket, &answer);
            break;
        }
    }
}
