/* A node on wire version 1: it follows the beacons, sends in its turns, and accepts packets.
 *
 * On a link of its own to the channel, and not on a bus, it needs three more things:
 *
 * The greeting   The channel sends Invite, the node Hello, and the channel Welcome or Bye.
 * Relays         The channel passes packets on, numbered, and retransmits each until the node's
 *                answers count it.
 * Promises       An answer says for how long the node will not send. The channel can then
 *                spare it those beacons.
 *
 * The channel does all the retrying, so none of this needs a timer.
 */
#ifndef MACSTACK_V1_H
#define MACSTACK_V1_H

#include "macstack_endpoint.h"
#include "macstack_traffic.h"

typedef struct {
    bool on_bus;   /* or else on a link of its own */
    uint32_t slot; /* of the latest beacon */

    uint16_t boot; /* with the sequence number, the id of the packet that is sent next */
    uint16_t seq;
    bool has_sent;    /* in this slot */
    uint32_t sent_id; /* the packet id of what it sent */

    /* Test packets go when the queue is empty, but one that has been sent stays first until it is
     * acknowledged. Only the test agent offers any. */
    macstack_traffic traffic;
    bool is_sending_test;

    /* On a link of its own. */
    bool has_joined;   /* from a Welcome until an Invite or a Bye */
    bool said_empty;   /* the channel may send no beacon until the node wakes it with a Pass */
    uint8_t relayed;   /* how many Relays it has accepted in this session, modulo 256 */
    uint16_t asked_id; /* the id that its Hello asks for */
    uint32_t session;  /* of the latest Welcome */
} macstack_v1;

/* `v1` must be all zeros. */
void macstack_v1_init(macstack_v1 *v1, uint16_t id, uint16_t boot);

/* Whether a frame shows that the channel is a new one. */
bool macstack_v1_meets_new_channel(const macstack_v1 *v1, const macstack_frame *frame);

/* Takes each frame of version 1. It sends a Hello at once, and leaves a beacon unanswered. */
macstack_event macstack_v1_hear(macstack_v1 *v1, macstack_endpoint *endpoint,
                                const macstack_frame *frame);
void macstack_v1_answer_beacon(macstack_v1 *v1, macstack_endpoint *endpoint);

/* The application has queued a packet, and the channel may have left the node asleep. */
void macstack_v1_wake_channel(macstack_v1 *v1, macstack_endpoint *endpoint);

/* A hub has taken the channel's place. The queue stays. */
void macstack_v1_leave(macstack_v1 *v1, macstack_endpoint *endpoint);

/* For the test agent. A reset drops the test packets, and sets the next packet's id. */
void macstack_v1_offer(macstack_v1 *v1, const macstack_traffic *offer);
void macstack_v1_reset(macstack_v1 *v1, uint16_t boot, uint16_t seq);

#endif
