"""Keeps the simulated Unos on a line in step with each other, and with the line.

A busy computer stalls one process at a time. If a hub's clock ran on meanwhile, it would give up
on answers that a real board would have sent in time. So a simulator sends the line's process a
byte, and waits for one back, which says how many steps of 250 us it may run before it asks again.
"""

import os
import socket
from contextlib import suppress

# Less than half of a short frame, so that answers collide wherever those of real boards would.
_STEPS_WITH_OTHERS = 2
# A lone Uno's peers keep real time, so it asks only to learn whether another has come.
_STEPS_ALONE = 200


def join(join_socket: socket.socket) -> socket.socket:
    """A socket for one more simulator. The others wait for it until it is closed."""
    near, far = socket.socketpair()
    with far:
        socket.send_fds(join_socket, [b"+"], [far.fileno()])
    return near


class Barrier:
    """It runs in the line's process. `join` sends it each simulator's socket on `join_socket`."""

    def __init__(self, join_socket: socket.socket) -> None:
        self._join_socket = join_socket
        self._running: set[int] = set()
        self._waiting: set[int] = set()

    @property
    def fds(self) -> list[int]:
        """Call `serve` when one of these is readable."""
        return [self._join_socket.fileno(), *self._running]

    def serve(self, readable: list[int]) -> None:
        for fd in self._running.intersection(readable):
            self._running.remove(fd)
            if _has_arrived(fd):
                self._waiting.add(fd)
            else:
                os.close(fd)
        if self._join_socket.fileno() in readable:
            _, newcomers, _, _ = socket.recv_fds(self._join_socket, 1, 1)
            self._running.update(newcomers)
        if not self._running:
            self._release()

    def _release(self) -> None:
        steps = _STEPS_WITH_OTHERS if len(self._waiting) > 1 else _STEPS_ALONE
        for fd in self._waiting:
            with suppress(ConnectionError):  # The next read tells that it has ended.
                os.write(fd, bytes([steps]))
        self._running = self._waiting
        self._waiting = set()


def _has_arrived(fd: int) -> bool:
    """False if the simulator has ended instead."""
    try:
        return bool(os.read(fd, 1))
    except ConnectionError:
        return False
