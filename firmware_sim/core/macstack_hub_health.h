/* Finds what is wrong with a hub's line, by watching its machine. */
#ifndef MACSTACK_HUB_HEALTH_H
#define MACSTACK_HUB_HEALTH_H

#include "macstack_hub_machine.h"

typedef enum {
    MACSTACK_PROBLEM_NONE,
    MACSTACK_PROBLEM_OTHER_HUB,       /* it sends beacons on this line too */
    MACSTACK_PROBLEM_OTHER_NETWORK,   /* a node has another network id */
    MACSTACK_PROBLEM_BAD_ID,          /* a node has none, or one above `nodes` */
    MACSTACK_PROBLEM_SAME_ID,         /* two nodes have one id, or one has the hub's */
    MACSTACK_PROBLEM_MISFIT,          /* a node is built for fewer nodes, or another protocol */
    MACSTACK_PROBLEM_DAMAGED_ANSWERS, /* two nodes with one id, or a wrong baud rate or wiring */
    MACSTACK_PROBLEM_UNREADABLE,      /* many slots in a row have held only garbled bytes */
    MACSTACK_PROBLEM_TEXT,            /* a device prints text on the line */
    MACSTACK_PROBLEM_NODE_GONE        /* it no longer answers */
} macstack_problem_code;

typedef struct {
    macstack_problem_code code;
    uint8_t node; /* or 0 */
} macstack_problem;

/* It starts as all zeros. */
typedef struct {
    uint16_t told; /* Each code has a bit. */
    uint8_t code;  /* of the problem that waits to be taken */
    uint8_t node;
    uint8_t texts;
    uint8_t garbled_slots; /* since the latest Data */
    uint8_t garbled_id;    /* the latest whose call had a garbled answer, and no good one since */
} macstack_health;

/* Takes what the machine tells its observer. */
void macstack_health_observe(macstack_health *health, const macstack_hub_machine *machine,
                             uint8_t event, const macstack_frame *frame);

#endif
