/* Runs the rule of cima-group by itself: group_rule NODES FIRST_SLOT.
 * It reads a byte of feedback for each slot, and prints the state that follows. */
#include <stdio.h>
#include <stdlib.h>

#include "macstack_group.h"

int main(int argc, char **argv)
{
    if (argc != 3)
        return 2;
    uint16_t nodes = (uint16_t)strtoul(argv[1], NULL, 10);
    uint32_t slot = (uint32_t)strtoul(argv[2], NULL, 10);

    /* The memory is shared with another protocol, so the start must not rely on zeros. */
    macstack_group group;
    for (size_t i = 0; i < sizeof group; i++)
        ((uint8_t *)&group)[i] = 0xA5;
    macstack_group_start(&group, nodes, nodes);

    for (int feedback = getchar(); feedback != EOF; feedback = getchar()) {
        uint16_t id = (uint16_t)((slot % nodes) + 1);
        macstack_group_hear(&group, slot, (uint8_t)feedback);
        printf("%d %d %d %d %d %d %d %d %d\n", group.first + 1, group.size, group.collided,
               group.served, group.carried, group.carried_for, group.rate, group.collisions,
               macstack_group_sends(&group, id));
        slot++;
    }
    return 0;
}
