#include "macstack_protocol.h"

#define UNHEARD_BEFORE_COIN 2
#define MIXER UINT32_C(0x9E3779B1)

const char *macstack_protocol_refusal(uint8_t code)
{
    code &= (uint8_t)~MACSTACK_HIDES_COLLISIONS;
    if (code == MACSTACK_CIMA || code == MACSTACK_CIMA_PAPER || code == MACSTACK_CIMA_LAST)
        return NULL;
    if (code == MACSTACK_GROUP_CODE)
        return MACSTACK_CIMA_GROUP ? NULL : MACSTACK_TEXT("the network needs MACSTACK_CIMA_GROUP");
    return MACSTACK_TEXT("the network runs another protocol");
}

void macstack_protocol_start(macstack_protocol *protocol, uint8_t code, uint16_t nodes)
{
    MACSTACK_ASSERT(macstack_protocol_refusal(code) == NULL);
    MACSTACK_ASSERT(nodes >= 1 && nodes <= MACSTACK_MAX_NODES);

    protocol->is_running = true;
    protocol->hides_collisions = code >= MACSTACK_HIDES_COLLISIONS;
    protocol->has_failed = false;
    protocol->unheard_attempts = 0;
    code &= (uint8_t)~MACSTACK_HIDES_COLLISIONS;
#if MACSTACK_CIMA_GROUP
    protocol->is_group = code == MACSTACK_GROUP_CODE;
    if (protocol->is_group) {
        macstack_group_start(&protocol->state.group, nodes, protocol->hides_collisions ? 1 : nodes);
        return;
    }
#endif
    macstack_cima_start(&protocol->state.cima, code, nodes);
}

uint16_t macstack_protocol_nodes(const macstack_protocol *protocol)
{
#if MACSTACK_CIMA_GROUP
    if (protocol->is_group)
        return protocol->state.group.nodes;
#endif
    return protocol->state.cima.nodes;
}

void macstack_protocol_reset(macstack_protocol *protocol)
{
    protocol->is_running = false;
}

void macstack_protocol_set_lost(macstack_protocol *protocol, bool lost)
{
    protocol->has_failed = lost;
    if (!lost)
        protocol->unheard_attempts = 0;
#if MACSTACK_CIMA_GROUP
    if (protocol->is_group)
        return;
#endif
    macstack_cima_set_lost(&protocol->state.cima, lost);
}

void macstack_protocol_hear(macstack_protocol *protocol, uint32_t slot, uint8_t feedback)
{
    MACSTACK_ASSERT(protocol->is_running);
    MACSTACK_ASSERT(feedback <= MACSTACK_LAST);

    bool was_unheard = protocol->has_failed && feedback != MACSTACK_COLLISION;
    bool may_have_collided = was_unheard && protocol->hides_collisions;
    if (may_have_collided && protocol->unheard_attempts < UNHEARD_BEFORE_COIN)
        protocol->unheard_attempts++;
    protocol->has_failed = false;
#if MACSTACK_CIMA_GROUP
    if (protocol->is_group) {
        macstack_group_hear(&protocol->state.group, slot, feedback);
        return;
    }
#endif
    macstack_cima_hear(&protocol->state.cima, slot, feedback);
}

/* The coin of "Radios" in docs/protocol.md. */
static bool is_heads(uint32_t slot, uint16_t id)
{
    uint32_t bits = (slot + ((uint32_t)id << 16)) * MIXER;
    bits ^= bits >> 16;
    return (bits * MIXER) >> 31;
}

bool macstack_protocol_sends(const macstack_protocol *protocol, uint32_t slot, uint16_t id)
{
    if (protocol->unheard_attempts == UNHEARD_BEFORE_COIN && !is_heads(slot, id))
        return false;
#if MACSTACK_CIMA_GROUP
    if (protocol->is_group)
        return macstack_group_sends(&protocol->state.group, id);
#endif
    return macstack_cima_sends(&protocol->state.cima, id);
}

bool macstack_protocol_has_turn(const macstack_protocol *protocol, uint16_t id)
{
#if MACSTACK_CIMA_GROUP
    if (protocol->is_group)
        return macstack_group_sends(&protocol->state.group, id);
#endif
    return macstack_cima_ahead(&protocol->state.cima, id) == 0;
}

uint8_t macstack_protocol_resets_after(const macstack_protocol *protocol)
{
#if MACSTACK_CIMA_GROUP
    if (protocol->is_group)
        return protocol->state.group.resets_after;
#endif
    return protocol->state.cima.protocol == MACSTACK_CIMA_PAPER ? 0 : 2;
}

uint16_t macstack_protocol_quiet_slots(const macstack_protocol *protocol, uint16_t id)
{
#if MACSTACK_CIMA_GROUP
    if (protocol->is_group)
        return 0;
#endif
    /* One of the nodes ahead owns this slot, and each of the others owns at least one more. */
    uint16_t ahead = macstack_cima_ahead(&protocol->state.cima, id);
    return ahead > 0 ? (uint16_t)(ahead - 1) : 0;
}
