/* A node or a hub for ctypes. It uses only the public API, so it builds with any release's core. */
#include <stdlib.h>
#include <string.h>

#include "macstack_hub.h"
#include "macstack_port.h"

#define BYTE_US 87 /* at 115,200 baud */

typedef struct {
    macstack_hub hub; /* A node uses only its `node`. */
    bool is_hub;
    uint16_t boot;
    uint32_t now_us;
    uint8_t input[1 << 16];
    uint16_t input_next, input_end;
    uint8_t *output;
    int output_size;
} device;

static device *running;

int macstack_port_get(void)
{
    return running->input_next != running->input_end ? running->input[running->input_next++] : -1;
}

void macstack_port_put(uint8_t byte)
{
    running->now_us += BYTE_US;
    running->output[running->output_size++] = byte;
}

void macstack_port_begin(uint16_t guard_us) { running->now_us += guard_us; }
void macstack_port_end(void) {}
uint16_t macstack_port_boot_id(void) { return running->boot; }
uint32_t macstack_port_micros(void) { return running->now_us; }

size_t device_size(void) { return sizeof(device); }

/* With `nodes` 0 it is no hub. */
void device_boot(device *self, uint8_t id, uint16_t boot, uint8_t nodes, uint8_t protocol)
{
    macstack_hub_settings settings = {nodes, id, protocol, 0, false, 0, 0};

    running = self;
    self->boot = boot;
    self->is_hub = nodes > 0;
    if (!self->is_hub)
        macstack_init(&self->hub.node, id);
    else if (macstack_hub_init(&self->hub, &settings))
        abort();
}

void device_hear(device *self, const uint8_t *bytes, size_t size)
{
    while (size--)
        self->input[self->input_end++] = *bytes++;
}

bool device_has_input(const device *self) { return self->input_next != self->input_end; }

/* Returns how many bytes it has sent. */
int device_poll(device *self, uint32_t now_us, uint8_t *output)
{
    running = self;
    self->now_us = now_us;
    self->output = output;
    self->output_size = 0;
    if (self->is_hub)
        macstack_hub_poll(&self->hub);
    else
        macstack_poll(&self->hub.node);
    return self->output_size;
}

/* Each payload of the search is one number, which is never 0. */

bool device_send(device *self, uint16_t dst, uint32_t number)
{
    return macstack_send(&self->hub.node, dst, &number, sizeof number) == MACSTACK_QUEUED;
}

uint32_t device_receive(device *self)
{
    macstack_packet packet;
    uint32_t number = 0;

    if (macstack_receive(&self->hub.node, &packet))
        memcpy(&number, packet.payload, sizeof number);
    return number;
}

uint32_t device_take_outcome(device *self, int *fate)
{
    macstack_outcome outcome;
    uint32_t number = 0;

    if (macstack_take_outcome(&self->hub.node, &outcome)) {
        memcpy(&number, outcome.payload, sizeof number);
        *fate = outcome.fate;
    }
    return number;
}
