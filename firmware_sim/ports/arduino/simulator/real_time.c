/* The Uno in real time, with its UART on a file descriptor.
 *
 * SIGUSR1 is its reset button. macstack/firmware/barrier.py explains the barrier.
 */
#define _DEFAULT_SOURCE
#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

#include "uno.h"

#define STEP_CYCLES 4000 /* between two looks at the line */
#define STEP_SECONDS ((double)STEP_CYCLES / UNO_CLOCK_HZ)
#define LONGEST_LAG 0.002 /* seconds; catching up on more would cut the sketch's waits short */

static uint8_t output[4096];
static size_t output_size;
static volatile sig_atomic_t reset_pressed;

static void keep_byte(uint8_t byte)
{
    if (output_size < sizeof output)
        output[output_size++] = byte;
}

static void move_bytes(int line)
{
    uint8_t byte;

    /* If nobody reads, the bytes are lost, as they would be from a UART. */
    if (output_size > 0 && write(line, output, output_size) < 0 && errno != EAGAIN)
        exit(0);
    output_size = 0;
    while (uno_can_receive() && read(line, &byte, 1) == 1)
        uno_receive(byte, false);
}

static double seconds_now(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + (now.tv_nsec / 1e9);
}

static void keep_real_time(void)
{
    static double due;
    double now = seconds_now();

    due += STEP_SECONDS;
    if (due > now)
        usleep((useconds_t)(1e6 * (due - now)));
    else if (due < now - LONGEST_LAG)
        due = now;
}

/* Returns false once the line has closed. */
static bool wait_for_the_others(int barrier)
{
    static uint8_t steps_left = 1;

    if (--steps_left > 0)
        return true;
    return send(barrier, ".", 1, MSG_NOSIGNAL) == 1 && read(barrier, &steps_left, 1) == 1;
}

static void press_reset(int signal)
{
    (void)signal;
    reset_pressed = 1;
}

void run_in_real_time(const char *elf_path, int line, int barrier)
{
    if (!uno_load(elf_path, keep_byte))
        exit(1);
    uno_switch_on((uint32_t)getpid() ^ (uint32_t)time(NULL));
    signal(SIGUSR1, press_reset);
    printf("node is on its line\n");
    fflush(stdout);

    while (uno_run_until(uno_cycles() + STEP_CYCLES)) {
        move_bytes(line);
        if (barrier >= 0 && !wait_for_the_others(barrier))
            barrier = -1;
        keep_real_time();
        if (reset_pressed) {
            reset_pressed = 0;
            uno_reset();
        }
    }
}
