#include "uno.h"

#include <string.h>

#include <simavr/avr_adc.h>
#include <simavr/avr_extint.h>
#include <simavr/avr_ioport.h>
#include <simavr/avr_uart.h>
#include <simavr/sim_avr.h>
#include <simavr/sim_elf.h>

#define MILLIVOLTS 5000
#define BITS_A_BYTE 10
#define EIMSK 0x3D      /* the register that enables the interrupts of pins 2 and 3 */
#define QUICK_BYTE 160  /* cycles; Arduino's interrupt handler takes half as many */
#define LONGEST_RUN 256 /* cycles between two looks at the timers, if none is due before */

typedef struct {
    char name;
    unsigned first_pin;
    unsigned pins;
    uint8_t driven; /* a bit for each input that a test has set */
    uint8_t levels;
} io_port;

static io_port io_ports[] = {{'D', 0, 8, 0, 0}, {'B', 8, 6, 0, 0}, {'C', 14, 6, 0, 0}};
#define END_OF_PORTS (io_ports + (sizeof io_ports / sizeof *io_ports))

static avr_t *avr;
static avr_uart_t *uart;
static void (*on_sent_byte)(uint8_t byte);
static bool uart_has_room = true;
static uint64_t earlier_cycles; /* Some versions of simavr count from 0 again after a reset. */

/* ---- The UART ---- */

static avr_irq_t *uart_irq(int number)
{
    return avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), number);
}

uint32_t uno_cycles_a_byte(void)
{
    uint32_t ubrr = avr_regbit_get(avr, uart->ubrrl) + (256 * avr_regbit_get(avr, uart->ubrrh));
    uint32_t samples_a_bit = avr_regbit_get(avr, uart->u2x) ? 8 : 16;

    return avr_regbit_get(avr, uart->rxen) ? BITS_A_BYTE * samples_a_bit * (ubrr + 1) : 0;
}

/* simavr counts a parity bit in every byte, and so would fall behind the line. */
static void correct_byte_time(void)
{
    if (uno_cycles_a_byte() > 0)
        uart->cycles_per_byte = uno_cycles_a_byte();
}

static void on_uart(avr_irq_t *irq, uint32_t value, void *context)
{
    (void)context;
    if (irq->irq == UART_IRQ_OUTPUT) {
        correct_byte_time();
        on_sent_byte((uint8_t)value);
    } else {
        uart_has_room = irq->irq == UART_IRQ_OUT_XON;
    }
}

static void connect_uart(void)
{
    uint32_t flags = 0; /* Otherwise simavr prints the bytes, and sleeps while the sketch polls. */
    avr_io_t *part = avr->io_port;

    while (strcmp(part->kind, "uart") != 0)
        part = part->next;
    uart = (avr_uart_t *)part;
    avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &flags);
    avr_irq_register_notify(uart_irq(UART_IRQ_OUTPUT), on_uart, NULL);
    avr_irq_register_notify(uart_irq(UART_IRQ_OUT_XON), on_uart, NULL);
    avr_irq_register_notify(uart_irq(UART_IRQ_OUT_XOFF), on_uart, NULL);
}

bool uno_can_receive(void)
{
    return uart_has_room;
}

void uno_receive(uint8_t byte, bool is_overdue)
{
    correct_byte_time();
    if (is_overdue && uart->cycles_per_byte > QUICK_BYTE)
        uart->cycles_per_byte = QUICK_BYTE;
    avr_raise_irq(uart_irq(UART_IRQ_INPUT), byte);
}

/* ---- The pins ---- */

static avr_ioport_state_t state_of(const io_port *port)
{
    avr_ioport_state_t state;

    avr_ioctl(avr, AVR_IOCTL_IOPORT_GETSTATE(port->name), &state);
    return state;
}

/* A reset clears the registers that hold the levels, and a watchdog's reset comes unannounced. */
static void drive_inputs(const io_port *port)
{
    avr_ioport_state_t state = state_of(port);
    unsigned wrong = port->driven & ~state.ddr & (state.pin ^ port->levels);

    for (unsigned bit = 0; bit < port->pins; bit++) {
        if (wrong & (1u << bit)) {
            avr_irq_t *irq = avr_io_getirq(avr, AVR_IOCTL_IOPORT_GETIRQ(port->name), (int)bit);
            irq->value = (state.pin >> bit) & 1; /* simavr passes on only a change */
            avr_raise_irq(irq, !irq->value);
        }
    }
}

/* While pin 2 or 3 is low, simavr would look in every cycle whether that has to interrupt. Pin 2
 * usually steers the transceiver, and so a sketch would run at a third of its speed. */
static void watch_only_enabled_interrupts(void)
{
    for (uint8_t number = 0; number < 2; number++)
        avr_extint_set_strict_lvl_trig(avr, number, (avr->data[EIMSK] >> number) & 1);
}

uint32_t uno_high_pins(void)
{
    uint32_t pins = 0;

    for (const io_port *port = io_ports; port < END_OF_PORTS; port++) {
        avr_ioport_state_t state = state_of(port);
        uint32_t levels = (state.port & state.ddr) | (state.pin & ~state.ddr);
        pins |= (levels & ((1u << port->pins) - 1)) << port->first_pin;
    }
    return pins;
}

void uno_set_pin(unsigned pin, bool is_high)
{
    io_port *port = io_ports;

    while (pin >= port->first_pin + port->pins)
        port++;
    uint8_t bit = (uint8_t)(1u << (pin - port->first_pin));
    port->driven |= bit;
    port->levels = is_high ? (port->levels | bit) : (port->levels & ~bit);

    /* With this, the level prevails over the pull-up resistor. */
    avr_ioport_external_t outside = {port->name, port->driven, port->levels};
    avr_ioctl(avr, AVR_IOCTL_IOPORT_SET_EXTERNAL(port->name), &outside);
}

void uno_set_analog(unsigned input, uint32_t millivolts)
{
    avr_raise_irq(avr_io_getirq(avr, AVR_IOCTL_ADC_GETIRQ, ADC_IRQ_ADC0 + (int)input), millivolts);
}

/* ---- The processor ---- */

/* simavr would sleep in real time while the sketch does. */
static void skip_sleep(avr_t *sleeper, avr_cycle_count_t cycles)
{
    (void)sleeper;
    (void)cycles;
}

/* A sleeping processor jumps to its next timer, and must not pass the end of a run. */
static avr_cycle_count_t end_of_run(avr_t *sleeper, avr_cycle_count_t when, void *context)
{
    (void)sleeper;
    (void)context;
    return when + LONGEST_RUN;
}

bool uno_load(const char *elf_path, void (*on_byte)(uint8_t byte))
{
    static elf_firmware_t firmware;

    avr = avr_make_mcu_by_name("atmega328p");
    if (!avr || elf_read_firmware(elf_path, &firmware) != 0)
        return false;
    avr_init(avr);
    avr_load_firmware(avr, &firmware);
    avr->frequency = UNO_CLOCK_HZ;
    avr->vcc = MILLIVOLTS;
    avr->avcc = MILLIVOLTS;
    avr->aref = MILLIVOLTS;
    avr->sleep = skip_sleep;
    on_sent_byte = on_byte;
    connect_uart();
    return true;
}

/* It has a generator of its own, since rand() differs from one C library to the next. */
void uno_switch_on(uint32_t seed)
{
    for (unsigned address = avr->ioend + 1u; address <= avr->ramend; address++) {
        seed = (1664525u * seed) + 1013904223u; /* the constants of Numerical Recipes */
        avr->data[address] = (uint8_t)(seed >> 24);
    }
}

void uno_reset(void)
{
    uint64_t cycles = uno_cycles();

    avr_reset(avr);
    earlier_cycles = cycles - avr->cycle;
    uart_has_room = true;
}

uint64_t uno_cycles(void)
{
    return earlier_cycles + avr->cycle;
}

bool uno_run_until(uint64_t cycles)
{
    for (const io_port *port = io_ports; port < END_OF_PORTS; port++)
        drive_inputs(port);
    watch_only_enabled_interrupts();
    avr->run_cycle_limit = LONGEST_RUN;
    if (uno_cycles() < cycles)
        avr_cycle_timer_register(avr, cycles - uno_cycles(), end_of_run, NULL);
    while (uno_cycles() < cycles) {
        int state = avr_run(avr);
        if (state == cpu_Crashed)
            return false;
        if (state == cpu_Done) /* It sleeps with its interrupts off, until a reset. */
            avr->cycle = cycles - earlier_cycles;
    }
    return true;
}
