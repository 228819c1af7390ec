/* Feeds standard input to the core, and writes what it sends to standard output.
 *
 *     harness node     a whole node with id 2
 *     harness codec    each good frame is encoded again
 *     harness copy     the same for version 1, through the calls that read and write it in order
 */
#include <stdio.h>
#include <string.h>

#include "app.h"
#include "macstack_port.h"

int macstack_port_get(void) { return getchar(); }
void macstack_port_begin(uint16_t guard_us) { (void)guard_us; }
void macstack_port_put(uint8_t byte) { putchar(byte); }
void macstack_port_end(void) {}
uint16_t macstack_port_boot_id(void) { return 1; }

static void send_copy(macstack_frame *frame)
{
    static macstack_frame copy;

    macstack_start(&copy, frame->bytes[0]);
    while (frame->offset < frame->size) {
        unsigned size = frame->size - frame->offset >= 3 ? 3 : 1;
        macstack_put(&copy, macstack_take(frame, size), size);
    }
    macstack_transmit(&copy, 0);
}

int main(int argc, char **argv)
{
    static macstack_node node;
    static macstack_decoder decoder;
    if (argc > 1 && !strcmp(argv[1], "node")) {
        macstack_init(&node, 2);
        app_run(&node);
    }
    for (int byte; (byte = getchar()) >= 0;) {
        if (macstack_decode(&decoder, (uint8_t)byte) != MACSTACK_FRAME)
            continue;
        if (argc > 1 && !strcmp(argv[1], "copy"))
            send_copy(&decoder.frame);
        else
            macstack_transmit(&decoder.frame, 0);
    }
    return 0;
}
