/* The host port: a process on a serial port, or on a new pseudo-terminal that it names.
 *
 *     node [PORT]                 SIGUSR1 is its reset button
 *     node --stepped SOCKET_FD    in a simulation's virtual time
 */
#define _XOPEN_SOURCE 700
#define _DEFAULT_SOURCE
#define _DARWIN_C_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/select.h>
#include <termios.h>
#include <time.h>
#include <unistd.h>

#include "app.h"
#include "line.h"
#include "macstack_port.h"
#include "stepping.h"

static int line; /* the serial port's file descriptor */

static uint8_t input[4096];
static size_t input_size;
static size_t input_next;

static volatile sig_atomic_t reset_pressed;

/* In virtual time, orders bring the input and the boot id, and answers take the output. */
static bool is_stepped;
static step_order order;
static step_answer answer = {.has_radio = MACSTACK_RADIO};

/* ---- Reading and writing the line ---- */

int line_read(void)
{
    if (input_next == input_size) {
        if (is_stepped)
            return -1;
        ssize_t size = read(line, input, sizeof input);
        if (size < 0 && errno == EAGAIN)
            return -1;
        if (size <= 0)
            exit(0); /* The other end is gone. */
        input_next = 0;
        input_size = (size_t)size;
    }
    return input[input_next++];
}

void line_write(const uint8_t *bytes, size_t size, uint16_t guard_us)
{
    struct timespec guard = {.tv_nsec = 1000L * guard_us};

    if (is_stepped) {
        for (size_t i = 0; i < size; i++)
            step_put(&answer, bytes[i], order.time_ns + (uint64_t)guard.tv_nsec);
        return;
    }
    if (guard_us > 0)
        nanosleep(&guard, NULL);
    /* If nobody reads, the bytes are lost, as they would be from a UART. */
    if (write(line, bytes, size) < 0 && errno != EAGAIN)
        exit(0);
}

/* ---- The port's five functions. For a radio, modem.c replaces the first four. ---- */

#if !MACSTACK_RADIO

static uint8_t output[2 * MACSTACK_MAX_FRAME]; /* room for a frame and its framing */
static size_t output_size;
static uint16_t output_guard_us;

int macstack_port_get(void)
{
    return line_read();
}

void macstack_port_begin(uint16_t guard_us)
{
    output_guard_us = guard_us;
    output_size = 0;
}

void macstack_port_put(uint8_t byte)
{
    output[output_size++] = byte;
}

void macstack_port_end(void)
{
    line_write(output, output_size, output_guard_us);
}

#endif

uint16_t macstack_port_boot_id(void)
{
    struct timespec now;

    if (is_stepped)
        return (uint16_t)order.value;
    clock_gettime(CLOCK_REALTIME, &now);
    return (uint16_t)((now.tv_nsec / 1000) ^ now.tv_sec);
}

/* ---- Opening the line ---- */

static void fail(const char *what)
{
    perror(what);
    exit(1);
}

static void make_raw(int terminal, const char *path)
{
    struct termios mode;

    if (tcgetattr(terminal, &mode) != 0)
        fail(path);
    cfmakeraw(&mode);
    if (tcsetattr(terminal, TCSANOW, &mode) != 0)
        fail(path);
}

static void open_serial_port(const char *path)
{
    line = open(path, O_RDWR | O_NOCTTY);
    if (line < 0)
        fail(path);
    make_raw(line, path);
}

/* Returns the path of the far end. */
static const char *open_pseudo_terminal(void)
{
    line = posix_openpt(O_RDWR | O_NOCTTY);
    if (line < 0 || grantpt(line) != 0 || unlockpt(line) != 0)
        fail("pseudo-terminal");

    /* Holding the far end open keeps the near end usable between one channel and the next. */
    const char *path = ptsname(line);
    int far_end = open(path, O_RDWR | O_NOCTTY);
    make_raw(far_end, path);
    return path;
}

/* Opens that port, or for NULL a new pseudo-terminal, and prints its path. */
static void open_line(const char *path)
{
    if (path)
        open_serial_port(path);
    else
        path = open_pseudo_terminal();
    if (fcntl(line, F_SETFL, O_NONBLOCK) != 0)
        fail(path);
    printf("node is on %s\n", path);
    fflush(stdout);
}

/* ---- The main loop ---- */

static void press_reset(int signal)
{
    (void)signal;
    reset_pressed = 1;
}

/* The signal stays blocked except in a wait, so that it cannot come just before one and be
 * missed. This fills in the signal mask for waiting. */
static void install_reset_button(sigset_t *waiting_mask)
{
    struct sigaction action = {.sa_handler = press_reset};
    sigset_t button;

    sigemptyset(&button);
    sigaddset(&button, SIGUSR1);
    sigprocmask(SIG_BLOCK, &button, waiting_mask);
    sigaction(SIGUSR1, &action, NULL);
}

static void wait_for_byte_or_reset(const sigset_t *waiting_mask)
{
    fd_set readable;

    FD_ZERO(&readable);
    FD_SET(line, &readable);
    pselect(line + 1, &readable, NULL, NULL, NULL, waiting_mask);
}

static void print_new_refusal(const macstack_node *node)
{
    static const char *previous;
    const char *refusal = macstack_refusal(node);

    if (refusal && refusal != previous)
        fprintf(stderr, "firmware: %s\n", refusal);
    previous = refusal;
}

static void boot(macstack_node *node)
{
    macstack_init(node, NODE_ID);
    macstack_set_network(node, NETWORK_ID);
}

static void take_step(macstack_node *node, int socket)
{
    for (size_t left = order.size; left > 0; left -= input_size) {
        input_next = 0;
        input_size = left < sizeof input ? left : sizeof input;
        step_read(socket, input, input_size);
        app_run(node);
    }
    print_new_refusal(node);
    answer.time_ns = order.time_ns;
    step_send_answer(socket, &answer);
}

static void run_stepped(macstack_node *node, int socket)
{
    is_stepped = true;
    step_send_answer(socket, &answer);
    for (;;) {
        step_read(socket, &order, sizeof order);
        if (order.command == STEP_RUN)
            take_step(node, socket);
        else if (order.command == STEP_SWITCH_ON || order.command == STEP_RESET)
            boot(node);
    }
}

int main(int argc, char **argv)
{
    static macstack_node node;
    sigset_t waiting_mask;

    if (argc == 3 && strcmp(argv[1], "--stepped") == 0)
        run_stepped(&node, atoi(argv[2]));
    install_reset_button(&waiting_mask);
    open_line(argc > 1 ? argv[1] : NULL);
    boot(&node);
    for (;;) {
        wait_for_byte_or_reset(&waiting_mask);
        if (reset_pressed) {
            reset_pressed = 0;
            boot(&node);
        }
        app_run(&node);
        print_new_refusal(&node);
    }
}
