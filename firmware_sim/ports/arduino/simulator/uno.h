/* An Arduino Uno in simavr. main.c says how the simulator is started. */
#ifndef UNO_H
#define UNO_H

#include <stdbool.h>
#include <stdint.h>

#define UNO_CLOCK_HZ 16000000

/* `on_byte` gets each byte as the UART begins to send it. */
bool uno_load(const char *elf_path, void (*on_byte)(uint8_t byte));

/* Real RAM is not all zeros after a power cut, and the boot id comes from that. */
void uno_switch_on(uint32_t seed);
void uno_reset(void);

/* Since it was switched on. */
uint64_t uno_cycles(void);

/* Returns false if the sketch has crashed. */
bool uno_run_until(uint64_t cycles);

/* The UART hands the sketch its input at the baud rate, and overdue input as fast as it can. */
bool uno_can_receive(void);
void uno_receive(uint8_t byte, bool is_overdue);

/* How long the UART takes for a byte, or 0 while it is off. */
uint32_t uno_cycles_a_byte(void);

/* Pins have their Arduino numbers, from 0 to 19. Inputs keep their levels through a reset. */
uint32_t uno_high_pins(void);
void uno_set_pin(unsigned pin, bool is_high);
void uno_set_analog(unsigned input, uint32_t millivolts);

/* The two clocks. Neither returns unless the sketch crashes. */
void run_in_real_time(const char *elf_path, int line, int barrier);
void run_stepped(const char *elf_path, int socket);

#endif
