/* All that a port supplies. */
#ifndef MACSTACK_PORT_H
#define MACSTACK_PORT_H

#include <stdint.h>

/* The next byte that the UART received, or -1 if there is none. Must not block.
 * Bytes keep coming while the node sends, so buffer them in an interrupt handler. */
int macstack_port_get(void);

/* A frame begins. Wait for `guard_us`, which is 0 except on a bus, then enable the driver. */
void macstack_port_begin(uint16_t guard_us);

/* Send one byte. May block. */
void macstack_port_put(uint8_t byte);

/* The frame is complete. Wait until its last bit has left, then release the driver. */
void macstack_port_end(void);

/* A number that differs from one boot to the next: random, or a counter in flash.
 * Receivers use it to tell a new first packet from a repeat of an old one. */
uint16_t macstack_port_boot_id(void);

#endif
