/* CIMA's schedule: Algorithm 1, its recovery rule, and the last-packet flag. */
#ifndef MACSTACK_CIMA_H
#define MACSTACK_CIMA_H

#include "macstack_config.h"

enum { MACSTACK_IDLE, MACSTACK_SUCCESS, MACSTACK_COLLISION, MACSTACK_LAST };
enum { MACSTACK_CIMA = 1, MACSTACK_CIMA_PAPER, MACSTACK_CIMA_LAST };

typedef struct {
    uint16_t nodes;
    uint8_t protocol;
    uint8_t collisions; /* how many came in a row, up to 2 */
    bool lost;          /* whether this node's packet was lost in them */
    /* Overload makes a bound grow by up to 1 a slot. After 2^32 slots it wraps, in every C
     * node at once. */
    uint32_t bound[MACSTACK_MAX_NODES];
} macstack_cima;

void macstack_cima_start(macstack_cima *cima, uint8_t protocol, uint16_t nodes);
void macstack_cima_hear(macstack_cima *cima, uint32_t slot, uint8_t feedback);
bool macstack_cima_sends(const macstack_cima *cima, uint16_t id);

/* How many nodes own a slot before this one can. The owner has none ahead. */
uint16_t macstack_cima_ahead(const macstack_cima *cima, uint16_t id);

#endif
