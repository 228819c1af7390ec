/* The test packets that a node has been offered. They are only a range of serials, and each payload
 * is made when it is needed. "Offer" in docs/wire-options.md has the rules. */
#ifndef MACSTACK_TRAFFIC_H
#define MACSTACK_TRAFFIC_H

#include "macstack_wire.h"

#define MACSTACK_SERIAL_SIZE 4u /* A test packet begins with its serial. */

typedef struct {
    uint16_t dst;
    uint16_t size;
    uint32_t serial; /* of the next one */
    uint32_t end;    /* the serial after the last */
} macstack_traffic;

/* Replaces the range. Returns whether that has dropped the packet which was next. */
bool macstack_traffic_adopt(macstack_traffic *traffic, const macstack_traffic *offer);

void macstack_traffic_drop_all(macstack_traffic *traffic);

uint32_t macstack_traffic_waiting(const macstack_traffic *traffic);

/* Whether the latest offer was of packets that exceed MACSTACK_MAX_PAYLOAD. None of those waits. */
bool macstack_traffic_is_too_long(const macstack_traffic *traffic);

/* The next packet's payload. */
uint16_t macstack_traffic_payload_size(const macstack_traffic *traffic);
void macstack_traffic_write_payload(const macstack_traffic *traffic, uint8_t *payload);

#endif
