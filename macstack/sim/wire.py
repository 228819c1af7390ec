"""A serial line, byte by byte. It is given the time, so it serves real and virtual time alike."""

from collections import deque
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from math import inf
from random import Random
from typing import Generic, TypeVar

from macstack.core.machine import airtime
from macstack.protocols.chance import hits

P = TypeVar("P", bound=Hashable)  # whatever stands for a port

STEP_S = 400e-6  # the longest that bytes which have crossed the wire wait to be passed on
_ROUNDING = 1e-3  # of a byte's time


@dataclass(slots=True)
class _Write(Generic[P]):
    data: bytes
    instead: Mapping[P, bytes]
    sent: int = 0  # bytes


class Wire(Generic[P]):
    """One pair of conductors. Bytes that overlap are heard as random ones.

    Each bit flips with the probability `noise`, for each listener separately.
    """

    def __init__(self, baud: int, noise: float, random: Random) -> None:
        self._byte_time_s = airtime(1, baud)
        self._random = random
        self._hears_itself: dict[P, bool] = {}  # by listener
        self._queues: dict[P, deque[_Write[P]]] = {}  # by sender; none is empty
        self._clock = 0.0  # when the latest byte ended
        # Errors are drawn by their places among all the bytes that are heard.
        self._errors = hits(random, 1 - (1 - noise) ** 8)
        self._next_error = next(self._errors, inf)
        self._heard_bytes = 0

    @property
    def senders(self) -> Collection[P]:
        """Those that are sending."""
        return self._queues.keys()

    def connect(self, listener: P, echo: bool = False) -> None:
        self._hears_itself[listener] = echo

    def write(self, sender: P, data: bytes, instead: Mapping[P, bytes] | None = None) -> None:
        """Call `advance` first. `instead` has other bytes, or none, for some listeners."""
        if data:
            self._queues.setdefault(sender, deque()).append(_Write(data, instead or {}))

    def backlog(self, sender: P) -> int:
        return sum(len(write.data) - write.sent for write in self._queues.get(sender, ()))

    def silence(self, sender: P) -> None:
        self._queues.pop(sender, None)

    def next_event(self, step_s: float = STEP_S) -> float:
        """When a write ends, or else a step. It is infinite on a silent wire."""
        if not self._queues:
            return inf
        wait_s = min(self._bytes_until_a_write_ends() * self._byte_time_s, step_s)
        return self._clock + max(wait_s, self._byte_time_s)

    def advance(self, now: float) -> list[tuple[P, bytes]]:
        """What each listener has heard since the last call."""
        heard: list[tuple[P, bytes]] = []
        while self._queues:
            due = int((now - self._clock) / self._byte_time_s + _ROUNDING)
            if due <= 0:
                return heard
            size = min(due, self._bytes_until_a_write_ends())
            self._clock += size * self._byte_time_s
            heard += self._with_noise(self._transmit(size))
        self._clock = now  # An idle wire must not save up time for the next bytes.
        return heard

    def _bytes_until_a_write_ends(self) -> int:
        return min([len(queue[0].data) - queue[0].sent for queue in self._queues.values()])

    def _transmit(self, size: int) -> list[tuple[P, bytes]]:
        senders = self._queues
        listeners = [
            port for port, echo in self._hears_itself.items() if echo or port not in senders
        ]
        writes = [self._take(sender, size) for sender in list(senders)]
        if len(writes) > 1:
            garbled = self._random.randbytes(size)
            return [(port, garbled) for port in listeners]
        [write] = writes
        part = slice(write.sent - size, write.sent)
        data = write.data[part]
        if not write.instead:
            return [(port, data) for port in listeners]
        versions = [(port, write.instead.get(port, write.data)[part]) for port in listeners]
        return [(port, data) for port, data in versions if data]

    def _take(self, sender: P, size: int) -> _Write[P]:
        queue = self._queues[sender]
        write = queue[0]
        write.sent += size
        if write.sent == len(write.data):
            queue.popleft()
        if not queue:
            del self._queues[sender]
        return write

    def _with_noise(self, heard: list[tuple[P, bytes]]) -> list[tuple[P, bytes]]:
        if self._next_error == inf:
            return heard
        return [(port, self._flip_bits(data)) for port, data in heard]

    def _flip_bits(self, data: bytes) -> bytes:
        first = self._heard_bytes
        self._heard_bytes += len(data)
        if self._next_error >= self._heard_bytes:
            return data
        damaged = bytearray(data)
        while self._next_error < self._heard_bytes:
            damaged[int(self._next_error) - first] ^= 1 << self._random.randrange(8)
            self._next_error = next(self._errors)
        return bytes(damaged)
