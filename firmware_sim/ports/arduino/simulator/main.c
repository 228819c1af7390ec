/* Runs a sketch on a simulated Arduino Uno.
 *
 *     simulator SKETCH.elf LINE_FD [BARRIER_FD]     in real time
 *     simulator SKETCH.elf --stepped SOCKET_FD      in virtual time
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "uno.h"

int main(int argc, char **argv)
{
    if (argc < 3)
        return 2;
    if (argc > 3 && strcmp(argv[2], "--stepped") == 0)
        run_stepped(argv[1], atoi(argv[3]));
    else
        run_in_real_time(argv[1], atoi(argv[2]), argc > 3 ? atoi(argv[3]) : -1);
    printf("the sketch has crashed\n");
    return 1;
}
