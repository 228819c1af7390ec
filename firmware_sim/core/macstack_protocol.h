/* What the node asks of a protocol: who may send, given the feedback so far.
 *
 * A new protocol is a file of its own. It adds its name and its state here, and its case to the
 * functions of macstack_protocol.c. The node needs no change.
 */
#ifndef MACSTACK_PROTOCOL_H
#define MACSTACK_PROTOCOL_H

#include "macstack_cima.h"
#include "macstack_group.h"

/* As a Hello lists them. */
#if MACSTACK_CIMA_GROUP
#define MACSTACK_PROTOCOL_NAMES "cima,cima-paper,cima-last,cima-group"
#else
#define MACSTACK_PROTOCOL_NAMES "cima,cima-paper,cima-last"
#endif

/* Added to a protocol's code where collisions are heard as silence, or as the stronger frame. */
#define MACSTACK_HIDES_COLLISIONS 0x80

typedef struct {
    bool is_running; /* from its start until its next reset */
    bool hides_collisions;
    bool has_failed; /* in the slot whose feedback comes next */
    /* This node's attempts since its last success that met 0, or another node's success. */
    uint8_t unheard_attempts;
#if MACSTACK_CIMA_GROUP
    bool is_group;
#endif
    union { /* A network runs one protocol, so they share their memory. */
        macstack_cima cima;
#if MACSTACK_CIMA_GROUP
        macstack_group group;
#endif
    } state;
} macstack_protocol;

/* Why this build cannot run a protocol, or NULL. `code` is its number in a beacon. */
const char *macstack_protocol_refusal(uint8_t code);

/* The code must not be refused, and `nodes` from 1 to MACSTACK_MAX_NODES. */
void macstack_protocol_start(macstack_protocol *protocol, uint8_t code, uint16_t nodes);
uint16_t macstack_protocol_nodes(const macstack_protocol *protocol);

/* Its state no longer holds, so it has to be started before it takes more feedback. */
void macstack_protocol_reset(macstack_protocol *protocol);

/* Comes before the feedback of a slot in which this node sent: was its packet unacknowledged? */
void macstack_protocol_set_lost(macstack_protocol *protocol, bool lost);

/* Takes the feedback of each slot once, and in order. */
void macstack_protocol_hear(macstack_protocol *protocol, uint32_t slot, uint8_t feedback);

/* Whether node `id` sends in this slot, if it has a packet. */
bool macstack_protocol_sends(const macstack_protocol *protocol, uint32_t slot, uint16_t id);

/* For the referee: whether the slot is node `id`'s, and how many e in a row reset every node.
 * That is 0 for a protocol without recovery. */
bool macstack_protocol_has_turn(const macstack_protocol *protocol, uint16_t id);
uint8_t macstack_protocol_resets_after(const macstack_protocol *protocol);

/* In how many slots after this one node `id` will not send, short of a collision.
 * 0 is always correct. */
uint16_t macstack_protocol_quiet_slots(const macstack_protocol *protocol, uint16_t id);

#endif
