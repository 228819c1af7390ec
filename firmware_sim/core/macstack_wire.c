#include "macstack_wire.h"

#include "macstack_port.h"

#define CRC_RESIDUE 0x2144DF1Cu /* the CRC-32 of any bytes followed by their own CRC-32 */
#define COBS_BLOCK 254u

/* The size of each kind's fixed fields. */
static const uint8_t FIXED[] = {18, 17, 10, 10, 14, 16, 47, 34, 1, 6, 4, 27};

uint32_t macstack_crc32(uint32_t crc, const uint8_t *bytes, size_t size)
{
    crc = ~crc;
    while (size--) {
        crc ^= *bytes++;
        for (int bit = 0; bit < 8; bit++)
            crc = (crc >> 1) ^ (crc & 1 ? 0xEDB88320u : 0);
    }
    return ~crc;
}

static void store(macstack_decoder *decoder, uint8_t byte)
{
    if (decoder->filled < MACSTACK_MAX_FRAME)
        decoder->frame.bytes[decoder->filled++] = byte;
    else
        decoder->overflowed = true;
}

static bool is_good(const macstack_decoder *decoder)
{
    const uint8_t *bytes = decoder->frame.bytes;
    unsigned kind = bytes[0] - (unsigned)MACSTACK_BEACON;
    return !decoder->run && !decoder->overflowed && kind < sizeof FIXED &&
           decoder->filled >= 5 + FIXED[kind] &&
           macstack_crc32(0, bytes, decoder->filled) == CRC_RESIDUE;
}

macstack_decoded macstack_decode(macstack_decoder *decoder, uint8_t byte)
{
    if (byte) {
        if (decoder->run) {
            decoder->run--;
            store(decoder, byte);
        } else {
            if (decoder->zero_due)
                store(decoder, 0);
            decoder->run = byte - 1;
            decoder->zero_due = decoder->run < COBS_BLOCK;
            decoder->begun = true;
        }
        return MACSTACK_MORE;
    }
    if (!decoder->begun)
        return MACSTACK_MORE;
    bool good = is_good(decoder);
    decoder->frame.size = good ? decoder->filled - 4 : 0;
    decoder->frame.offset = 1;
    decoder->filled = decoder->run = 0;
    decoder->zero_due = decoder->begun = decoder->overflowed = false;
    return good ? MACSTACK_FRAME : MACSTACK_DAMAGED;
}

uint32_t macstack_take(macstack_frame *frame, unsigned size)
{
    uint32_t value = 0;
    for (unsigned i = 0; i < size; i++)
        value |= (uint32_t)frame->bytes[frame->offset++] << 8 * i;
    return value;
}

void macstack_start(macstack_frame *frame, uint8_t kind)
{
    frame->bytes[0] = kind;
    frame->size = 1;
}

void macstack_put(macstack_frame *frame, uint32_t value, unsigned size)
{
    for (; size--; value >>= 8)
        frame->bytes[frame->size++] = (uint8_t)value;
}

void macstack_put_bytes(macstack_frame *frame, const uint8_t *bytes, size_t size)
{
    while (size--)
        frame->bytes[frame->size++] = *bytes++;
}

void macstack_transmit(macstack_frame *frame, uint16_t guard_us)
{
    macstack_put(frame, macstack_crc32(0, frame->bytes, frame->size), 4);
    const uint8_t *next = frame->bytes, *end = next + frame->size;
    macstack_port_begin(guard_us);
    macstack_port_put(0);
    for (;;) {
        unsigned run = 0;
        while (next + run < end && next[run] && run < COBS_BLOCK)
            run++;
        macstack_port_put((uint8_t)(run + 1));
        for (unsigned i = 0; i < run; i++)
            macstack_port_put(*next++);
        if (next == end)
            break;
        if (run < COBS_BLOCK)
            next++; /* the zero that the block's length stands for */
    }
    macstack_port_put(0);
    macstack_port_end();
}
