/* The node state machine. It mirrors macstack/mac/node.py; docs/wire-format.md has the rules. */
#include "macstack.h"

#include "macstack_port.h"

enum { MODE_BUS = 2 };
enum { FLAG_LAST = 1, FLAG_TEST = 2 }; /* of data */
enum { FLAG_EMPTY = 1, FLAG_WAKE = 2 }; /* of a pass */

static const char PROTOCOLS[] = "cima,cima-paper,cima-last";

/* ---- The queue ---- */

static macstack_entry *entry(macstack_node *node, unsigned place)
{
    return &node->queue[(node->head + place) % MACSTACK_QUEUE_DEPTH];
}

static uint32_t queued(const macstack_node *node)
{
    return node->count + (node->end - node->serial);
}

/* The boot and seq of the packet at the head, as they follow each other in a frame. */
static uint32_t identity(const macstack_node *node)
{
    return (uint32_t)node->seq << 16 | node->boot;
}

static void pop(macstack_node *node)
{
    node->boot += !++node->seq; /* or a packet could look like a repeat of an old one */
    if (node->testing) {
        node->testing = false;
        node->serial++;
    } else if (node->count) {
        node->head = (node->head + 1u) % MACSTACK_QUEUE_DEPTH;
        if (node->undated == node->count--)
            node->undated--;
    }
}

/* Adopts the channel's range of test packets. */
static void take_offer(macstack_node *node, uint32_t first, uint32_t end)
{
    if (node->serial - first >= end - first) {
        if (node->testing)
            pop(node);
        node->serial = first;
    }
    node->end = end;
}

/* ---- Frames out ---- */

static void transmit(macstack_node *node)
{
    macstack_transmit(&node->out, node->guard);
}

static void send_hello(macstack_node *node)
{
    macstack_frame *out = &node->out;
    macstack_start(out, MACSTACK_HELLO);
    macstack_put(out, node->own_id, 2);
    macstack_put(out, node->session, 4);
    macstack_put(out, node->boot, 2);
    macstack_put(out, 0, 1 + 2); /* no flags, and any network size up to */
    macstack_put(out, MACSTACK_MAX_NODES, 2);
    macstack_put(out, MACSTACK_MAX_PAYLOAD, 2);
    macstack_put(out, 0, 16 + 16); /* a serial link needs no nonce or proof */
    macstack_put_bytes(out, (const uint8_t *)PROTOCOLS, sizeof PROTOCOLS - 1);
    transmit(node);
}

static void start_answer(macstack_node *node, uint8_t kind)
{
    macstack_start(&node->out, kind);
    macstack_put(&node->out, node->slot, 4);
    macstack_put(&node->out, node->id, 2);
}

static void send_pass(macstack_node *node, uint8_t flags)
{
    uint32_t ahead = macstack_cima_ahead(&node->cima, node->id), quiet = ahead ? ahead - 1 : 0;
    uint32_t before_wrap = ~node->slot;
    start_answer(node, MACSTACK_PASS);
    macstack_put(&node->out, flags, 1);
    macstack_put(&node->out, quiet < before_wrap ? quiet : before_wrap, 2);
    macstack_put(&node->out, node->relayed, 1);
    node->said_empty = flags & FLAG_EMPTY;
    transmit(node);
}

static void send_data(macstack_node *node)
{
    macstack_frame *out = &node->out;
    const macstack_entry *own = entry(node, 0);
    bool test = node->testing = node->testing || !node->count;
    uint32_t age = test || node->undated == node->count ? 0 : node->slot - own->arrived;
    start_answer(node, MACSTACK_DATA);
    macstack_put(out, test ? node->test_dst : own->dst, 2);
    macstack_put(out, identity(node), 4);
    macstack_put(out, (test ? FLAG_TEST : 0) | (queued(node) == 1 ? FLAG_LAST : 0), 1);
    macstack_put(out, age < 0xFFFF ? age : 0xFFFF, 2);
    macstack_put(out, 0, 1); /* no promise */
    macstack_put(out, node->relayed, 1);
    if (test) {
        macstack_put(out, node->serial, 4);
        for (unsigned i = 4; i < node->test_size; i++)
            macstack_put(out, node->serial + i - 4, 1);
    } else {
        macstack_put_bytes(out, own->payload, own->size);
    }
    node->sent = true;
    node->sent_identity = identity(node);
    node->said_empty = queued(node) == 1 && node->mode != MODE_BUS;
    transmit(node);
}

static void send_status(macstack_node *node)
{
    const uint32_t counters[] = {node->accepted,   node->count,   node->received,
                                 node->duplicates, node->damaged, node->checksum};
    macstack_start(&node->out, MACSTACK_STATUS);
    macstack_put(&node->out, node->id, 2);
    macstack_put(&node->out, node->relayed, 1);
    for (unsigned i = 0; i < sizeof counters / sizeof *counters; i++)
        macstack_put(&node->out, counters[i], 4);
    transmit(node);
}

static void answer(macstack_node *node)
{
    uint8_t owed = node->owed;
    node->owed = 0;
    if (owed == MACSTACK_QUERY)
        send_status(node);
    else if (owed && queued(node) && macstack_cima_sends(&node->cima, node->id))
        send_data(node);
    else if (owed && node->mode != MODE_BUS)
        send_pass(node, queued(node) ? 0 : FLAG_EMPTY);
}

/* ---- Frames in ---- */

static void start_session(macstack_node *node)
{
    take_offer(node, 0, 0);
    node->started = node->said_empty = node->has_serial = false;
    node->relayed = 0;
    node->accepted = node->undated = node->count;
    node->received = node->duplicates = node->damaged = node->checksum = 0;
    node->test_size = 0;
    node->refusal = NULL;
}

static void on_welcome(macstack_node *node, macstack_frame *in)
{
    node->id = (uint16_t)macstack_take(in, 2);
    uint32_t session = macstack_take(in, 4);
    macstack_take(in, 2);
    node->mtu = (uint16_t)macstack_take(in, 2);
    node->joined = true;
    if (session != node->session)
        start_session(node);
    node->session = session;
}

static const char *objection(const macstack_node *node, uint16_t nodes, uint8_t protocol)
{
    if (nodes > MACSTACK_MAX_NODES)
        return "the network exceeds MACSTACK_MAX_NODES";
    if (node->test_size > MACSTACK_MAX_PAYLOAD)
        return "its packets exceed MACSTACK_MAX_PAYLOAD";
    if (!node->id || node->id > nodes)
        return "this id is not in the network";
    if (protocol < MACSTACK_CIMA || protocol > MACSTACK_CIMA_LAST)
        return "the network runs another protocol";
    return NULL;
}

static void on_beacon(macstack_node *node, macstack_frame *in)
{
    uint32_t slot = macstack_take(in, 4), gap = slot - node->slot;
    uint16_t nodes = (uint16_t)macstack_take(in, 2);
    uint8_t protocol = (uint8_t)macstack_take(in, 1);
    node->mode = (uint8_t)macstack_take(in, 1);
    node->mtu = (uint16_t)macstack_take(in, 2);
    node->guard = (uint16_t)macstack_take(in, 2);
    bool mine = macstack_take(in, 2) == node->id;
    uint32_t acked = macstack_take(in, 4);
    const uint8_t *history = in->bytes + in->offset;
    uint32_t slots = 4u * (in->size - in->offset);

    if (!node->joined && node->mode != MODE_BUS) {
        send_hello(node);
        return;
    }
    if (node->mode == MODE_BUS && gap >> 31)
        start_session(node); /* time ran backwards: this is a new channel */
    if ((node->refusal = objection(node, nodes, protocol))) {
        node->started = false;
        node->owed = 0;
        return;
    }
    if (mine && acked == identity(node))
        pop(node);
    if (!node->started || gap > slots || nodes != node->cima.nodes) {
        macstack_cima_start(&node->cima, protocol, nodes);
        node->started = true;
    } else if (gap) {
        if (node->sent)
            node->cima.lost = !(mine && acked == node->sent_identity);
        while (gap--)
            macstack_cima_hear(&node->cima, slot - 1 - gap, history[gap / 4] >> 2 * (gap % 4) & 3);
    }
    while (node->count && !node->testing && entry(node, 0)->size > node->mtu)
        pop(node); /* queued before the limit was known */
    for (; node->undated; node->undated--)
        entry(node, node->count - node->undated)->arrived = slot - 1;
    node->slot = slot;
    node->sent = false;
    node->owed = MACSTACK_BEACON;
}

/* Data and relays share the fields from src to flags; `extra` bytes then precede the payload. */
static void on_packet(macstack_node *node, macstack_frame *in, unsigned extra)
{
    macstack_packet *packet = &node->packet;
    packet->src = (uint16_t)macstack_take(in, 2);
    packet->dst = (uint16_t)macstack_take(in, 2);
    uint32_t which = macstack_take(in, 4); /* boot and seq */
    bool test = macstack_take(in, 1) & FLAG_TEST;
    in->offset += extra;
    packet->payload = in->bytes + in->offset;
    packet->size = in->size - in->offset;

    unsigned from = packet->src - 1u;
    bool echo = in->bytes[0] == MACSTACK_DATA && packet->src == node->id;
    bool for_me = packet->dst == node->id || packet->dst == MACSTACK_BROADCAST;
    if (echo || !for_me || from >= MACSTACK_MAX_NODES)
        return;
    if (node->known[from] && node->latest[from] == which)
        return; /* the sender missed its acknowledgement */
    node->known[from] = true;
    node->latest[from] = which;
    node->received++;
    node->checksum = macstack_crc32(node->checksum, packet->payload, packet->size);
    node->has_packet = !test;
    if (test && packet->size >= 4) {
        uint32_t serial = macstack_take(in, 4);
        node->duplicates += node->has_serial && !((node->latest_serial - serial) >> 31);
        node->has_serial = true;
        node->latest_serial = serial;
    }
}

static void on_order(macstack_node *node, macstack_frame *in)
{
    if (macstack_take(in, 2) != node->id)
        return;
    uint16_t value = (uint16_t)macstack_take(in, 2);
    if (in->bytes[0] == MACSTACK_OFFER) {
        node->test_dst = value;
        node->test_size = (uint16_t)macstack_take(in, 2);
        uint32_t first = macstack_take(in, 4), end = macstack_take(in, 4);
        take_offer(node, first, node->test_size > MACSTACK_MAX_PAYLOAD ? first : end);
    } else if (in->bytes[0] == MACSTACK_QUERY) {
        node->guard = value;
        node->owed = MACSTACK_QUERY;
    } else if (value != node->boot) { /* a reset that is not a repeat */
        take_offer(node, 0, 0);
        node->count = node->undated = node->owed = 0;
        node->started = node->said_empty = false;
        node->boot = value;
        node->seq = (uint16_t)macstack_take(in, 2);
    }
}

static void on_frame(macstack_node *node, macstack_frame *in)
{
    switch (in->bytes[0]) {
    case MACSTACK_BEACON:
        on_beacon(node, in);
        break;
    case MACSTACK_DATA:
        in->offset += 4;
        if (node->started)
            on_packet(node, in, 4);
        break;
    case MACSTACK_RELAY:
        if (node->joined && macstack_take(in, 1) == node->relayed) {
            node->relayed++;
            on_packet(node, in, 0);
        }
        break;
    case MACSTACK_OFFER:
    case MACSTACK_RESET:
    case MACSTACK_QUERY:
        on_order(node, in);
        break;
    case MACSTACK_INVITE:
        node->joined = node->said_empty = false; /* the channel may be a new one */
        node->guard = 0;
        send_hello(node);
        break;
    case MACSTACK_WELCOME:
        on_welcome(node, in);
        break;
    case MACSTACK_BYE:
        node->joined = node->started = node->said_empty = false;
        node->owed = 0;
        node->refusal = macstack_take(in, 1) ? "the channel refused this node" : NULL;
        break;
    }
}

/* ---- The application's calls ---- */

void macstack_init(macstack_node *node, uint16_t id)
{
    for (size_t i = 0; i < sizeof *node; i++)
        ((uint8_t *)node)[i] = 0;
    node->id = node->own_id = id;
    node->mtu = MACSTACK_MAX_PAYLOAD;
    node->boot = macstack_port_boot_id();
}

bool macstack_poll(macstack_node *node)
{
    node->has_packet = false;
    for (int byte; !node->has_packet && (byte = macstack_port_get()) >= 0;) {
        macstack_decoded decoded = macstack_decode(&node->in, (uint8_t)byte);
        node->damaged += decoded == MACSTACK_DAMAGED;
        if (decoded == MACSTACK_FRAME)
            on_frame(node, &node->in.frame);
        if (node->mode != MODE_BUS)
            answer(node);
    }
    if (!node->has_packet)
        answer(node); /* on a bus only the latest call is still open */
    return node->has_packet;
}

macstack_result macstack_send(macstack_node *node, uint16_t dst, const void *payload, size_t size)
{
    if (size > MACSTACK_MAX_PAYLOAD || size > node->mtu)
        return MACSTACK_TOO_LONG;
    if (node->count == MACSTACK_QUEUE_DEPTH)
        return MACSTACK_FULL;
    macstack_entry *last = entry(node, node->count++);
    last->dst = dst;
    last->size = (uint16_t)size;
    for (size_t i = 0; i < size; i++)
        last->payload[i] = ((const uint8_t *)payload)[i];
    node->undated++;
    node->accepted++;
    if (node->said_empty)
        send_pass(node, FLAG_WAKE);
    return MACSTACK_QUEUED;
}

bool macstack_receive(macstack_node *node, macstack_packet *packet)
{
    bool had = node->has_packet;
    if (had)
        *packet = node->packet;
    node->has_packet = false;
    return had;
}

const char *macstack_refusal(const macstack_node *node)
{
    return node->refusal;
}
