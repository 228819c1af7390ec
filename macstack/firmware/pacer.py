"""The process behind a simulated line. It ends when its standard input closes."""

import json
import os
import select
import socket
import sys
import time
from collections import deque
from contextlib import suppress
from math import inf

from macstack.firmware.barrier import Barrier
from macstack.protocols.chance import stream
from macstack.sim.wire import Wire

TRANSMIT_BUFFER = 4096

_STDIN = 0
_STDOUT = 1


def main() -> None:
    options = json.loads(sys.argv[1])
    fds = options["fds"]
    barrier = Barrier(socket.socket(fileno=options["join_socket"]))

    def new_wire(name: str, listeners: list[int]) -> Wire[int]:
        wire: Wire[int] = Wire(options["baud"], options["noise"], stream(options["seed"], name))
        for fd in listeners:
            wire.connect(fd, options["echo"])
        return wire

    if options["shared"]:
        wires = dict.fromkeys(fds, new_wire("wire", fds))
    else:
        near, far = fds
        wires = {near: new_wire("wire out", [far]), far: new_wire("wire back", [near])}
    for fd in fds:
        os.set_blocking(fd, False)
    os.write(_STDOUT, b"\n")  # The parent waits for this.
    _pace(wires, options["latency"], barrier)


def _pace(wires: dict[int, Wire[int]], latency_s: float, barrier: Barrier) -> None:
    """`wires` has the wire on which each port sends."""
    distinct = set(wires.values())
    in_flight: deque[tuple[float, int, bytes]] = deque()  # each with when it is due, and where
    while True:
        with_room = [fd for fd, wire in wires.items() if wire.backlog(fd) < TRANSMIT_BUFFER]
        next_delivery = in_flight[0][0] if in_flight else inf
        deadline = min(next_delivery, *(wire.next_event() for wire in distinct))
        readable = _wait_for_input([_STDIN, *with_room, *barrier.fds], deadline)
        if _STDIN in readable:
            return
        now = time.perf_counter()
        for wire in distinct:
            for fds, data in wire.advance(now):
                in_flight += [(now + latency_s, fd, data) for fd in fds]
        while in_flight and in_flight[0][0] <= now:
            _, fd, data = in_flight.popleft()
            with suppress(OSError):  # The bytes are lost if nobody reads that port.
                os.write(fd, data)
        for fd in wires.keys() & readable:
            with suppress(OSError):
                wires[fd].write(fd, os.read(fd, TRANSMIT_BUFFER))
        barrier.serve(readable)


def _wait_for_input(fds: list[int], deadline: float) -> list[int]:
    """This uses select(), since poll() and epoll() count in whole milliseconds."""
    timeout = None if deadline == inf else max(0, deadline - time.perf_counter())
    readable, _, _ = select.select(fds, [], [], timeout)
    return readable


if __name__ == "__main__":
    main()
