#include "macstack_cima.h"

void macstack_cima_start(macstack_cima *cima, uint8_t protocol, uint16_t nodes)
{
    cima->protocol = protocol;
    cima->nodes = nodes;
    cima->collisions = 0;
    cima->lost = false;
    for (unsigned k = 0; k < nodes; k++)
        cima->bound[k] = 0;
}

/* Whether node a comes before node b: the larger bound first, then the lower number. */
static bool precedes(const macstack_cima *cima, unsigned a, unsigned b)
{
    return cima->bound[a] > cima->bound[b] || (cima->bound[a] == cima->bound[b] && a < b);
}

uint16_t macstack_cima_ahead(const macstack_cima *cima, uint16_t id)
{
    uint16_t ahead = 0;
    for (unsigned k = 0; k < cima->nodes; k++)
        ahead += precedes(cima, k, id - 1u);
    return ahead;
}

bool macstack_cima_sends(const macstack_cima *cima, uint16_t id)
{
    /* The slot after a first collision is only for those who lost a packet in it. */
    return !macstack_cima_ahead(cima, id) && (cima->collisions != 1 || cima->lost);
}

/* Nodes that agree never collide, so two collisions in a row tell all to start afresh. */
static void recover(macstack_cima *cima, uint32_t slot)
{
    if (cima->collisions) {
        unsigned turn = slot % cima->nodes;
        for (unsigned k = 0; k < cima->nodes; k++)
            cima->bound[k] = (k + turn) % cima->nodes;
    }
    cima->collisions = cima->collisions ? 2 : 1;
}

void macstack_cima_hear(macstack_cima *cima, uint32_t slot, uint8_t feedback)
{
    if (feedback == MACSTACK_COLLISION && cima->protocol != MACSTACK_CIMA_PAPER) {
        recover(cima, slot);
        return;
    }
    cima->collisions = 0;
    cima->lost = false;

    unsigned owner = 0;
    for (unsigned k = 1; k < cima->nodes; k++)
        if (precedes(cima, k, owner))
            owner = k;
    bool may_have_more = feedback == MACSTACK_SUCCESS ||
                         (feedback == MACSTACK_LAST && cima->protocol != MACSTACK_CIMA_LAST);
    uint32_t kept = may_have_more ? cima->bound[owner] : 1;
    for (unsigned k = 0; k < cima->nodes; k++)
        cima->bound[k]++;
    cima->bound[owner] = kept;
}
