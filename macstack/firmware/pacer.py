"""The process behind a simulated line. It ends when its standard input closes."""

import json
import os
import select
import socket
import sys
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from math import inf
from typing import NamedTuple

from macstack.core.machine import airtime
from macstack.firmware.barrier import Barrier
from macstack.protocols.chance import stream

STEP = 400e-6  # Bytes that have crossed the wire wait at most this many seconds to be passed on.
TRANSMIT_BUFFER = 4096

_STDIN = 0
_STDOUT = 1


class _Delivery(NamedTuple):
    due: float
    port: int
    data: bytearray


class Wire:
    """One pair of conductors. It is given the time, and moves on by one byte's airtime a step."""

    def __init__(
        self,
        senders: Sequence[int],
        listeners: Sequence[int],
        *,
        baud: int,
        latency: float = 0,
        noise: float = 0,
        seed: int = 1,
        echo: bool = False,
    ) -> None:
        self.queues = {port: bytearray() for port in senders}
        self._listeners = listeners
        self._latency = latency
        self._echo = echo
        self._byte_time = airtime(1, baud)
        self._byte_error_rate = 1 - (1 - noise) ** 8
        # The two directions of a cable need streams of their own, whatever their ports' numbers.
        is_forward = senders[0] < listeners[0]
        self._random = stream(seed, "wire", len(senders), is_forward)
        self._clock = 0.0  # This is when the latest byte ended.
        self._in_flight: deque[_Delivery] = deque()

    def advance(self, now: float) -> list[tuple[int, bytearray]]:
        """What the listeners have heard by now. Call it before adding to a queue."""
        self._transmit_until(now)
        arrived = []
        while self._in_flight and self._in_flight[0].due <= now:
            delivery = self._in_flight.popleft()
            arrived.append((delivery.port, delivery.data))
        return arrived

    def next_event(self) -> float:
        """When `advance` has something to do next. It is infinite on a silent wire."""
        next_delivery = self._in_flight[0].due if self._in_flight else inf
        lengths = [len(queue) for queue in self.queues.values() if queue]
        if not lengths:
            return next_delivery
        until_a_sender_ends = min(lengths) * self._byte_time
        wait = max(self._byte_time, min(until_a_sender_ends, STEP))
        return min(self._clock + wait, next_delivery)

    def _transmit_until(self, now: float) -> None:
        heard = {port: bytearray() for port in self._listeners}
        sending = {port: queue for port, queue in self.queues.items() if queue}
        while sending and self._clock + self._byte_time <= now:
            self._clock += self._byte_time
            sent = [queue.pop(0) for queue in sending.values()]
            # Bytes that overlap are heard as one random byte.
            byte = sent[0] if len(sent) == 1 else self._random.randrange(256)
            for port, data in heard.items():
                if self._echo or port not in sending:
                    data.append(self._with_noise(byte))
            sending = {port: queue for port, queue in sending.items() if queue}
        due = self._clock + self._latency
        for port, data in heard.items():
            if data:
                self._in_flight.append(_Delivery(due, port, data))
        if not sending:
            self._clock = now  # An idle wire must not save up time for the next bytes.

    def _with_noise(self, byte: int) -> int:
        if self._byte_error_rate and self._random.random() < self._byte_error_rate:
            return byte ^ (1 << self._random.randrange(8))
        return byte


def main() -> None:
    options = json.loads(sys.argv[1])
    fds = options.pop("fds")
    barrier = Barrier(socket.socket(fileno=options.pop("join_socket")))
    if options.pop("shared"):
        wires = [Wire(fds, fds, **options)]
    else:
        near, far = fds
        wires = [Wire([near], [far], **options), Wire([far], [near], **options)]
    for fd in fds:
        os.set_blocking(fd, False)
    os.write(_STDOUT, b"\n")  # The parent waits for this.
    _pace(wires, barrier)


def _pace(wires: list[Wire], barrier: Barrier) -> None:
    queues: dict[int, bytearray] = {}
    for wire in wires:
        queues |= wire.queues
    while True:
        with_room = [fd for fd, queue in queues.items() if len(queue) < TRANSMIT_BUFFER]
        deadline = min(wire.next_event() for wire in wires)
        readable = _wait_for_input([_STDIN, *with_room, *barrier.fds], deadline)
        if _STDIN in readable:
            return
        for wire in wires:
            for fd, data in wire.advance(time.perf_counter()):
                with suppress(OSError):  # The bytes are lost if nobody reads that port.
                    os.write(fd, data)
        for fd in queues.keys() & readable:
            with suppress(OSError):
                queues[fd] += os.read(fd, TRANSMIT_BUFFER)
        barrier.serve(readable)


def _wait_for_input(fds: list[int], deadline: float) -> list[int]:
    """This uses select(), since poll() and epoll() count in whole milliseconds."""
    timeout = None if deadline == inf else max(0, deadline - time.perf_counter())
    readable, _, _ = select.select(fds, [], [], timeout)
    return readable


if __name__ == "__main__":
    main()
