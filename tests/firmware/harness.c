/* Feeds standard input to the core, and writes what it sends to standard output.
 *
 *     harness node     a whole node with id 2
 *     harness codec    each good frame is encoded again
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

int main(int argc, char **argv)
{
    static macstack_node node;
    static macstack_decoder decoder;
    if (argc > 1 && !strcmp(argv[1], "node")) {
        macstack_init(&node, 2);
        app_run(&node);
    }
    for (int byte; (byte = getchar()) >= 0;)
        if (macstack_decode(&decoder, (uint8_t)byte) == MACSTACK_FRAME)
            macstack_transmit(&decoder.frame, 0);
    return 0;
}
