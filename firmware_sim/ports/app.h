/* The example application of both ports: it answers "ping..." with "pong...". */
#ifndef APP_H
#define APP_H

#include "macstack.h"

#ifndef NODE_ID
#define NODE_ID 0
#endif

/* Does all the work that there is. The caller may then sleep until a byte arrives. */
static void app_run(macstack_node *node)
{
    static uint8_t reply[MACSTACK_MAX_FRAME];
    macstack_packet packet;
    while (macstack_poll(node) && macstack_receive(node, &packet)) {
        const uint8_t *text = packet.payload;
        if (packet.size >= 4 && text[0] == 'p' && text[1] == 'i' && text[2] == 'n' && text[3] == 'g') {
            for (unsigned i = 0; i < packet.size; i++)
                reply[i] = i == 1 ? 'o' : text[i];
            macstack_send(node, packet.src, reply, packet.size);
        }
    }
}

#endif
