/* An Arduino Uno in simavr, in real time, with its UART on a file descriptor.
 *
 *     simulator SKETCH.elf FD [BARRIER_FD]
 *
 * SIGUSR1 is its reset button. macstack/firmware/barrier.py explains the barrier.
 */
#define _DEFAULT_SOURCE
#include <errno.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

#include <simavr/avr_uart.h>
#include <simavr/sim_avr.h>
#include <simavr/sim_elf.h>

#define CLOCK_HZ 16000000
#define STEP_CYCLES 4000 /* between two looks at the line */
#define STEP_SECONDS ((double)STEP_CYCLES / CLOCK_HZ)
#define LONGEST_LAG 0.002 /* seconds; catching up on more would cut the sketch's waits short */
#define MILLIVOLTS 5000

static int line;
static int barrier = -1;
static bool uart_has_room = true;
static uint8_t output[4096];
static size_t output_size;
static volatile sig_atomic_t reset_pressed;

/* ---- The UART ---- */

static void on_uart(avr_irq_t *irq, uint32_t value, void *context)
{
    (void)context;
    if (irq->irq != UART_IRQ_OUTPUT)
        uart_has_room = irq->irq == UART_IRQ_OUT_XON;
    else if (output_size < sizeof output)
        output[output_size++] = (uint8_t)value;
}

static avr_irq_t *uart_irq(avr_t *avr, int number)
{
    return avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), number);
}

static void connect_uart(avr_t *avr)
{
    uint32_t flags = 0; /* Otherwise simavr prints the bytes, and sleeps while the sketch polls. */

    avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &flags);
    avr_irq_register_notify(uart_irq(avr, UART_IRQ_OUTPUT), on_uart, NULL);
    avr_irq_register_notify(uart_irq(avr, UART_IRQ_OUT_XON), on_uart, NULL);
    avr_irq_register_notify(uart_irq(avr, UART_IRQ_OUT_XOFF), on_uart, NULL);
}

/* simavr hands the sketch its input at the baud rate. */
static void move_bytes(avr_t *avr)
{
    uint8_t byte;

    /* If nobody reads, the bytes are lost, as they would be from a UART. */
    if (output_size > 0 && write(line, output, output_size) < 0 && errno != EAGAIN)
        exit(0);
    output_size = 0;
    while (uart_has_room && read(line, &byte, 1) == 1)
        avr_raise_irq(uart_irq(avr, UART_IRQ_INPUT), byte);
}

/* ---- The board ---- */

static double seconds_now(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + (now.tv_nsec / 1e9);
}

static void keep_real_time(void)
{
    static double due;
    double now = seconds_now();

    due += STEP_SECONDS;
    if (due > now)
        usleep((useconds_t)(1e6 * (due - now)));
    else if (due < now - LONGEST_LAG)
        due = now;
}

static void wait_for_the_others(void)
{
    static uint8_t steps_left = 1;

    if (barrier < 0 || --steps_left > 0)
        return;
    if (send(barrier, ".", 1, MSG_NOSIGNAL) != 1 || read(barrier, &steps_left, 1) != 1)
        barrier = -1; /* The line has closed. */
}

static avr_t *switch_on(const char *path)
{
    static elf_firmware_t firmware;
    avr_t *avr = avr_make_mcu_by_name("atmega328p");

    if (!avr || elf_read_firmware(path, &firmware) != 0)
        return NULL;
    avr_init(avr);
    avr_load_firmware(avr, &firmware);
    avr->frequency = CLOCK_HZ;
    avr->vcc = MILLIVOLTS;
    avr->avcc = MILLIVOLTS;

    /* Real RAM is not all zeros after a power cut, and the boot id comes from that. */
    srand((unsigned)getpid() ^ (unsigned)time(NULL));
    for (unsigned address = avr->ioend + 1u; address <= avr->ramend; address++)
        avr->data[address] = (uint8_t)rand();
    return avr;
}

static bool run_step(avr_t *avr)
{
    avr_cycle_count_t end = avr->cycle + STEP_CYCLES;

    while (avr->cycle < end) {
        int state = avr_run(avr);
        if (state == cpu_Done || state == cpu_Crashed)
            return false;
    }
    return true;
}

static void press_reset(int signal)
{
    (void)signal;
    reset_pressed = 1;
}

int main(int argc, char **argv)
{
    avr_t *avr = argc >= 3 ? switch_on(argv[1]) : NULL;

    if (!avr)
        return 1;
    line = atoi(argv[2]);
    if (argc > 3)
        barrier = atoi(argv[3]);
    connect_uart(avr);
    signal(SIGUSR1, press_reset);
    printf("node is on its line\n");
    fflush(stdout);

    while (run_step(avr)) {
        move_bytes(avr);
        wait_for_the_others();
        keep_real_time();
        if (reset_pressed) {
            reset_pressed = 0;
            avr_reset(avr);
            uart_has_room = true;
        }
    }
    printf("the sketch has crashed\n");
    return 1;
}
