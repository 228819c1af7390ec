/* The test agent: what lets the emulator test a device, and what a deployed one leaves out.
 *
 * It obeys three frames. Offer makes it send test packets, Reset makes the node forget its queue
 * and its protocol state, and Query asks for its counters. Nothing checks who sent them.
 *
 * In a build without version 1, each `v1` is NULL.
 */
#ifndef MACSTACK_AGENT_H
#define MACSTACK_AGENT_H

#include "macstack_station.h"
#include "macstack_traffic.h"
#include "macstack_v1.h"

typedef struct {
#if MACSTACK_WIRE_2
    /* On version 2 the test packets join the queue, one at a time. Version 1 has its own. */
    macstack_traffic traffic;
    bool has_queued; /* the next one; it may have left the queue since */
#endif

    /* The latest test packet that was received in this session. */
    bool has_latest_serial;
    uint32_t latest_serial;

    /* The counters of a Status. */
    uint32_t accepted;
    uint32_t received;
    uint32_t duplicates;
    uint32_t damaged;
    uint32_t checksum;
} macstack_agent;

/* The node has met a new hub or a new channel. */
void macstack_agent_start_session(macstack_agent *agent, macstack_station *station);

/* Takes each frame of version 1. It leaves a Query unanswered. */
void macstack_agent_hear(macstack_agent *agent, macstack_station *station, macstack_v1 *v1,
                         const macstack_frame *frame);
void macstack_agent_answer_query(const macstack_agent *agent, macstack_endpoint *endpoint,
                                 const macstack_v1 *v1);

/* On version 2: puts the next test packet into the queue, unless one is there. */
void macstack_agent_fill_queue(macstack_agent *agent, macstack_queue *queue);

/* The application has queued a packet, the inbox has accepted one, or a frame was damaged. */
void macstack_agent_count_accepted(macstack_agent *agent);
void macstack_agent_count_received(macstack_agent *agent, const macstack_inbox *inbox);
void macstack_agent_count_damaged(macstack_agent *agent);

#endif
