#include "macstack_traffic.h"

#if MACSTACK_HAS_V1_FRAMES

/* Whether counting from `first` meets `serial` before it meets `end`. */
static bool is_in_range(uint32_t serial, uint32_t first, uint32_t end)
{
    return (uint32_t)(serial - first) < (uint32_t)(end - first);
}

/* An Offer may come twice, so the node keeps its place if that is still in the range. */
bool macstack_traffic_adopt(macstack_traffic *traffic, const macstack_traffic *offer)
{
    traffic->dst = offer->dst;
    traffic->size = offer->size;
    traffic->end = macstack_traffic_is_too_long(offer) ? offer->serial : offer->end;
    if (is_in_range(traffic->serial, offer->serial, traffic->end))
        return false;
    traffic->serial = offer->serial;
    return true;
}

void macstack_traffic_drop_all(macstack_traffic *traffic)
{
    traffic->serial = 0;
    traffic->end = 0;
}

uint32_t macstack_traffic_waiting(const macstack_traffic *traffic)
{
    return traffic->end - traffic->serial;
}

bool macstack_traffic_is_too_long(const macstack_traffic *traffic)
{
    return traffic->size > MACSTACK_MAX_PAYLOAD;
}

uint16_t macstack_traffic_payload_size(const macstack_traffic *traffic)
{
    return traffic->size > MACSTACK_SERIAL_SIZE ? traffic->size : MACSTACK_SERIAL_SIZE;
}

void macstack_traffic_write_payload(const macstack_traffic *traffic, uint8_t *payload)
{
    MACSTACK_ASSERT(!macstack_traffic_is_too_long(traffic));
    macstack_write_little_endian(payload, traffic->serial, MACSTACK_SERIAL_SIZE);
    for (unsigned i = 0; MACSTACK_SERIAL_SIZE + i < traffic->size; i++)
        payload[MACSTACK_SERIAL_SIZE + i] = (uint8_t)(traffic->serial + i);
}

#endif
