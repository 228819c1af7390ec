/* A CIMA node in C99, with no heap and no operating system.
 *
 * Call macstack_poll() often, and at the latest when bytes have arrived. All calls must come
 * from one thread of control, and none from an interrupt handler.
 */
#ifndef MACSTACK_H
#define MACSTACK_H

#include "macstack_cima.h"
#include "macstack_config.h"
#include "macstack_wire.h"

#define MACSTACK_BROADCAST 0xFFFFu

typedef enum { MACSTACK_QUEUED, MACSTACK_FULL, MACSTACK_TOO_LONG } macstack_result;

typedef struct {
    uint16_t src, dst, size;
    const uint8_t *payload; /* valid until the next macstack_poll() */
} macstack_packet;

typedef struct {
    uint32_t arrived;
    uint16_t dst, size;
    uint8_t payload[MACSTACK_MAX_PAYLOAD];
} macstack_entry;

/* Allocate one statically. Its fields are private. */
typedef struct {
    /* The link. */
    uint16_t id, own_id, mtu, guard;
    uint8_t mode, relayed;
    uint8_t owed; /* on a bus: the kind of frame to answer once the input is drained */
    bool joined, started, sent, said_empty;
    uint32_t session, slot;
    const char *refusal;

    /* The queue. Test packets are only a range of serials, and go first once begun. */
    uint16_t boot, seq, head, count, undated, test_dst, test_size;
    uint32_t serial, end, sent_identity;
    bool testing;

    /* What has come in. */
    bool has_packet, has_serial;
    macstack_packet packet;
    uint32_t latest_serial, accepted, received, duplicates, damaged, checksum;
    bool known[MACSTACK_MAX_NODES];
    uint32_t latest[MACSTACK_MAX_NODES]; /* each source's boot and seq */

    macstack_cima cima;

    /* The packet buffers. */
    macstack_decoder in;
    macstack_frame out;
    macstack_entry queue[MACSTACK_QUEUE_DEPTH];
} macstack_node;

/* With id 0 the node takes the id that it is attached as. On a bus it needs its own. */
void macstack_init(macstack_node *node, uint16_t id);

/* Handles the bytes that have arrived. Returns true if it stopped early, because a packet
 * waits for macstack_receive(): call it again before going to sleep. */
bool macstack_poll(macstack_node *node);

/* Copies a packet into the queue. It is sent until it gets through. */
macstack_result macstack_send(macstack_node *node, uint16_t dst, const void *payload, size_t size);

/* Takes the packet that the latest macstack_poll() stopped for, if there is one. */
bool macstack_receive(macstack_node *node, macstack_packet *packet);

/* Why the node takes no part in the network, or NULL. */
const char *macstack_refusal(const macstack_node *node);

#endif
