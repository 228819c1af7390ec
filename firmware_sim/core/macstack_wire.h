/* Wire format version 1: little-endian fields, a CRC-32, and COBS between two zeros. */
#ifndef MACSTACK_WIRE_H
#define MACSTACK_WIRE_H

#include "macstack_config.h"

/* A frame's first byte: the version, then the kind. */
enum {
    MACSTACK_BEACON = 0x11, MACSTACK_DATA, MACSTACK_PASS, MACSTACK_RELAY, MACSTACK_OFFER,
    MACSTACK_INVITE, MACSTACK_HELLO, MACSTACK_WELCOME, MACSTACK_BYE, MACSTACK_RESET,
    MACSTACK_QUERY, MACSTACK_STATUS
};

/* The largest data frame, but at least a beacon with its longest history, or a refusal. */
#define MACSTACK_MAX_FRAME (MACSTACK_MAX_PAYLOAD > 106 ? MACSTACK_MAX_PAYLOAD + 22 : 128)

typedef struct {
    uint16_t size;   /* without the CRC */
    uint16_t offset; /* of the next field to read */
    uint8_t bytes[MACSTACK_MAX_FRAME];
} macstack_frame;

typedef struct {
    uint16_t filled;
    uint8_t run; /* bytes left in this COBS block */
    bool zero_due, begun, overflowed;
    macstack_frame frame;
} macstack_decoder;

typedef enum { MACSTACK_MORE, MACSTACK_FRAME, MACSTACK_DAMAGED } macstack_decoded;

/* After MACSTACK_FRAME the decoder holds a frame of a known kind, with all its fields. */
macstack_decoded macstack_decode(macstack_decoder *decoder, uint8_t byte);

/* Read the next integer of 1 to 4 bytes. */
uint32_t macstack_take(macstack_frame *frame, unsigned size);

void macstack_start(macstack_frame *frame, uint8_t kind);
/* Append an integer; past its fourth byte it is zeros. */
void macstack_put(macstack_frame *frame, uint32_t value, unsigned size);
void macstack_put_bytes(macstack_frame *frame, const uint8_t *bytes, size_t size);
/* Append the CRC, and send the frame through the port. */
void macstack_transmit(macstack_frame *frame, uint16_t guard_us);

uint32_t macstack_crc32(uint32_t crc, const uint8_t *bytes, size_t size);

#endif
