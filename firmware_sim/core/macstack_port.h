/* All that a port supplies: four functions for a UART or three for a radio, and the boot id. */
#ifndef MACSTACK_PORT_H
#define MACSTACK_PORT_H

#include "macstack_config.h"

/* ---- For a UART ---- */

/* The next byte that the UART received, or -1 if there is none. Must not block.
 * Bytes keep coming while the node sends, so buffer them in an interrupt handler. */
MACSTACK_API int macstack_port_get(void);

/* A frame begins. Wait for `guard_us`, which is 0 except on a bus, then enable the driver. */
MACSTACK_API void macstack_port_begin(uint16_t guard_us);

/* Send one byte. May block. */
MACSTACK_API void macstack_port_put(uint8_t byte);

/* The frame is complete. Wait until its last bit has left, then release the driver. */
MACSTACK_API void macstack_port_end(void);

/* ---- For a packet radio, with MACSTACK_RADIO. None of these may block. ---- */

#define MACSTACK_RADIO_ERROR (-1)

/* Whether the radio holds a frame that it has received, good or bad. */
MACSTACK_API bool macstack_radio_has_frame(void);

/* Moves the oldest such frame to `frame`, and returns its size. Returns MACSTACK_RADIO_ERROR if it
 * exceeds `capacity`, which is at least 32, or if the chip has found a CRC error. */
MACSTACK_API int macstack_radio_get(uint8_t *frame, size_t capacity);

/* Has the radio send a frame after `guard_us`, without listening first. `frame` stays as it is
 * until the next poll. A radio that needs more bytes takes zeros in front of it. */
MACSTACK_API void macstack_radio_put(const uint8_t *frame, size_t size, uint16_t guard_us);

/* ---- For both ---- */

/* A number that differs from one boot to the next: random, or a counter in flash.
 * Receivers use it to tell a new first packet from a duplicate of an old one. */
MACSTACK_API uint16_t macstack_port_boot_id(void);

/* Only with MACSTACK_HUB: a count of microseconds, which may wrap. */
MACSTACK_API uint32_t macstack_port_micros(void);

#endif
