/* The host port: a process on a serial port, or on a new pseudo-terminal that it names.
 *
 *     node [PORT]        SIGUSR1 is its reset button
 */
#define _XOPEN_SOURCE 700
#define _DEFAULT_SOURCE
#define _DARWIN_C_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/select.h>
#include <termios.h>
#include <time.h>
#include <unistd.h>

#include "app.h"
#include "macstack_port.h"

static int line;
static uint8_t input[4096], output[2 * MACSTACK_MAX_FRAME];
static size_t input_next, input_size, output_size;
static volatile sig_atomic_t reset_pressed;

static void fail(const char *what)
{
    perror(what);
    exit(1);
}

int macstack_port_get(void)
{
    if (input_next == input_size) {
        ssize_t size = read(line, input, sizeof input);
        if (size < 0 && errno == EAGAIN)
            return -1;
        if (size <= 0)
            exit(0); /* the other end is gone */
        input_next = 0;
        input_size = (size_t)size;
    }
    return input[input_next++];
}

void macstack_port_begin(uint16_t guard_us)
{
    if (guard_us)
        nanosleep(&(struct timespec){0, 1000L * guard_us}, NULL);
    output_size = 0;
}

void macstack_port_put(uint8_t byte)
{
    output[output_size++] = byte;
}

void macstack_port_end(void)
{
    /* If nobody reads, the bytes fall off the wire, as they would from a UART. */
    if (write(line, output, output_size) < 0 && errno != EAGAIN)
        exit(0);
}

uint16_t macstack_port_boot_id(void)
{
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    return (uint16_t)(now.tv_nsec / 1000 ^ now.tv_sec);
}

static void press_reset(int signal)
{
    reset_pressed = signal;
}

static const char *open_line(const char *path)
{
    line = path ? open(path, O_RDWR | O_NOCTTY) : posix_openpt(O_RDWR | O_NOCTTY);
    if (line < 0 || (!path && (grantpt(line) || unlockpt(line))))
        fail(path ? path : "pseudo-terminal");
    /* Holding the far end open keeps the near end usable between one channel and the next. */
    int terminal = path ? line : open(path = ptsname(line), O_RDWR | O_NOCTTY);
    struct termios mode;
    if (tcgetattr(terminal, &mode))
        fail(path);
    cfmakeraw(&mode);
    if (tcsetattr(terminal, TCSANOW, &mode) || fcntl(line, F_SETFL, O_NONBLOCK))
        fail(path);
    return path;
}

int main(int argc, char **argv)
{
    static macstack_node node;
    sigset_t button, unblocked;
    sigemptyset(&button);
    sigaddset(&button, SIGUSR1);
    sigprocmask(SIG_BLOCK, &button, &unblocked);
    sigaction(SIGUSR1, &(struct sigaction){.sa_handler = press_reset}, NULL);

    printf("node is on %s\n", open_line(argc > 1 ? argv[1] : NULL));
    fflush(stdout);
    macstack_init(&node, NODE_ID);
    for (const char *told = NULL;;) {
        fd_set readable;
        FD_ZERO(&readable);
        FD_SET(line, &readable);
        pselect(line + 1, &readable, NULL, NULL, NULL, &unblocked);
        if (reset_pressed) {
            reset_pressed = 0;
            macstack_init(&node, NODE_ID);
        }
        app_run(&node);
        if (macstack_refusal(&node) != told && (told = macstack_refusal(&node)))
            fprintf(stderr, "firmware: %s\n", told);
    }
}
