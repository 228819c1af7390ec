/* How a simulation steps firmware in virtual time. macstack/firmware/stepped.py is the other side.
 *
 * It sends orders on a socket. The firmware answers once at its start, and then each STEP_RUN.
 */
#ifndef STEPPING_H
#define STEPPING_H

#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <unistd.h>

enum {
    STEP_SWITCH_ON = 1, /* at `time_ns`, with the random `value` */
    STEP_RESET,         /* with the random `value` */
    STEP_RUN,           /* until `time_ns`; the `size` bytes that it has heard follow */
    STEP_SET_PIN,
    STEP_SET_ANALOG, /* `value` is in millivolts */
};

typedef struct {
    uint64_t time_ns;
    uint32_t command;
    uint32_t pin;
    uint32_t value;
    uint32_t size;
} step_order;

typedef struct {
    uint64_t time_ns;    /* that the firmware has reached */
    uint64_t sent_at_ns; /* of the first byte in `sent` */
    uint32_t pins;       /* a bit for each that is high */
    uint32_t baud;       /* 0 unless a UART is on */
    uint32_t has_radio;
    uint32_t size;
    uint8_t sent[8192];
} step_answer;

/* This and the next end the process when the simulation has gone. */
static void step_read(int socket, void *bytes, size_t size)
{
    for (size_t done = 0; done < size;) {
        ssize_t more = read(socket, (uint8_t *)bytes + done, size - done);
        if (more <= 0)
            exit(0);
        done += (size_t)more;
    }
}

static void step_send_answer(int socket, step_answer *answer)
{
    size_t size = offsetof(step_answer, sent) + answer->size;

    if (write(socket, answer, size) != (ssize_t)size)
        exit(0);
    answer->size = 0;
}

/* Adds a byte that the firmware sends at that time. */
static void step_put(step_answer *answer, uint8_t byte, uint64_t time_ns)
{
    if (answer->size == 0)
        answer->sent_at_ns = time_ns;
    if (answer->size < sizeof answer->sent)
        answer->sent[answer->size++] = byte;
}

#endif
