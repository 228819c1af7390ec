/* The hub in C, so that a network needs no computer. Build with MACSTACK_HUB=1.
 *
 * Its port supplies macstack_port_micros() too. The whole network waits while the application does
 * not call macstack_hub_poll().
 */
#ifndef MACSTACK_HUB_H
#define MACSTACK_HUB_H

#include "macstack.h"
#include "macstack_hub_health.h"  /* It has macstack_problem. */
#include "macstack_hub_machine.h" /* It has macstack_hub_settings. */

#if MACSTACK_HUB

/* Private. */
typedef struct {
    macstack_hub_machine machine; /* It comes first, so that its observer can find the rest. */
    macstack_health health;
} macstack_hub_parts;

/* Allocate one statically. */
typedef struct {
    macstack_node node; /* for macstack_send() and the like */
    macstack_hub_parts private_;
} macstack_hub;

#define macstack_hub_init MACSTACK_WITH_LAYOUT(macstack_hub_init)
#define macstack_hub_poll MACSTACK_WITH_LAYOUT(macstack_hub_poll)
#define macstack_hub_take_problem MACSTACK_WITH_LAYOUT(macstack_hub_take_problem)

/* Returns NULL, or why this build cannot run that network. The hub then stays silent. */
MACSTACK_API const char *macstack_hub_init(macstack_hub *hub,
                                           const macstack_hub_settings *settings);

/* Does what is due, and never waits for an answer. Returns true if a packet for the hub's own node
 * waits for macstack_receive(). Call this, and never macstack_poll(). */
MACSTACK_API bool macstack_hub_poll(macstack_hub *hub);

/* Takes the problem that the hub has found, if there is one. The hub looks for problems from the
 * first call on. It tells each code once, apart from MACSTACK_PROBLEM_NODE_GONE. */
MACSTACK_API bool macstack_hub_take_problem(macstack_hub *hub, macstack_problem *problem);

/* Private to the Arduino library: whether a slot or a call is under way. */
bool macstack_hub_is_listening(const macstack_hub *hub);

#endif
#endif
