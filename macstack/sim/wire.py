"""A serial line, byte by byte. It is given the time, so it serves real and virtual time alike."""

from collections import deque
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from math import inf
from random import Random
from typing import Generic, TypeVar

from macstack.core.answer_times import FIRST_BYTES
from macstack.core.machine import airtime
from macstack.protocols.chance import hits

P = TypeVar("P", bound=Hashable)  # whatever stands for a port

Heard = tuple[tuple[P, ...], bytes]  # the listeners, and their bytes

STEP_S = 400e-6  # bytes that have crossed the wire are passed on about this often
_ROUNDING = 1e-3  # of a byte's time


@dataclass(slots=True)
class _Write(Generic[P]):
    data: bytes
    instead: Mapping[P, bytes] | None
    sent: int = 0  # bytes


class Wire(Generic[P]):
    """One pair of conductors. Bytes that overlap are heard as random ones.

    Each bit flips with the probability `noise`, for each listener separately.
    """

    def __init__(self, baud: int, noise: float, random: Random) -> None:
        self.senders: tuple[P, ...] = ()  # at this moment
        self._byte_time_s = airtime(1, baud)
        self._step_bytes = max(1, round(STEP_S / self._byte_time_s))
        self._random = random
        self._hears_itself: dict[P, bool] = {}  # by listener
        self._queues: dict[P, deque[_Write[P]]] = {}  # by sender; none is empty
        self._writes: list[_Write[P]] = []  # the one that each of the senders is at
        self._bytes_until_change = 0  # until the first of those ends
        self._audiences: dict[tuple[P, ...], tuple[P, ...]] = {}  # the listeners, by the senders
        self._clock = 0.0  # when the latest byte ended
        # Errors are drawn by their places among all the bytes that are heard.
        self._errors = hits(random, 1 - (1 - noise) ** 8)
        self._next_error = next(self._errors, inf)
        self._heard_bytes = 0

    def connect(self, listener: P, echo: bool = False) -> None:
        self._hears_itself[listener] = echo
        self._audiences.clear()

    def write(self, sender: P, data: bytes, instead: Mapping[P, bytes] | None = None) -> None:
        """Call `advance` first. `instead` has other bytes, or none, for some listeners."""
        if data:
            self._queues.setdefault(sender, deque()).append(_Write(data, instead))
            self._note_change()

    def backlog(self, sender: P) -> int:
        return sum(len(write.data) - write.sent for write in self._queues.get(sender, ()))

    def silence(self, sender: P) -> None:
        self._queues.pop(sender, None)
        self._note_change()

    @property
    def is_within_write(self) -> bool:
        """Whether the listeners have had enough of a write to know that a frame has begun."""
        return len(self._writes) == 1 and self._writes[0].sent >= FIRST_BYTES

    def next_event(self, needed_at: float = -inf) -> float:
        """When a write ends, or else a step. It is infinite on a silent wire.

        Steps are left out for as long as nobody needs the bytes.
        """
        if not self._queues:
            return inf
        write_ends_at = self._clock + self._bytes_until_change * self._byte_time_s
        step_ends_at = self._clock + self._step_bytes * self._byte_time_s
        return min(write_ends_at, max(step_ends_at, needed_at))

    def advance(self, now: float) -> list[Heard[P]]:
        """What has been heard since the last call."""
        heard: list[Heard[P]] = []
        while self._queues:
            due = int((now - self._clock) / self._byte_time_s + _ROUNDING)
            if due <= 0:
                return heard
            heard += self._transmit(min(due, self._bytes_until_change))
        self._clock = now  # An idle wire must not save up time for the next bytes.
        return heard

    def _note_change(self) -> None:
        """A write has begun or ended."""
        self.senders = tuple(self._queues)
        self._writes = [queue[0] for queue in self._queues.values()]
        if self._writes:
            self._bytes_until_change = min([len(each.data) - each.sent for each in self._writes])

    def _transmit(self, size: int) -> list[Heard[P]]:
        listeners = self._audiences.get(self.senders) or self._find_audience()
        write, *rivals = self._writes
        part = slice(write.sent, write.sent + size)
        if rivals:
            heard = [(listeners, self._random.randbytes(size))]
        elif write.instead:
            versions = [((port,), write.instead.get(port, write.data)[part]) for port in listeners]
            heard = [(ports, data) for ports, data in versions if data]
        else:
            heard = [(listeners, write.data[part])]
        self._move_on(size)
        return heard if self._next_error == inf else self._with_noise(heard)

    def _find_audience(self) -> tuple[P, ...]:
        senders = self.senders
        ports = self._hears_itself.items()
        listeners = tuple(port for port, echo in ports if echo or port not in senders)
        if len(senders) == 1:  # There is no end to the groups that can collide.
            self._audiences[senders] = listeners
        return listeners

    def _move_on(self, size: int) -> None:
        self._clock += size * self._byte_time_s
        self._bytes_until_change -= size
        for write in self._writes:
            write.sent += size
        if self._bytes_until_change:
            return
        for sender, write in zip(self.senders, self._writes, strict=True):
            if write.sent == len(write.data):
                self._queues[sender].popleft()
                if not self._queues[sender]:
                    del self._queues[sender]
        self._note_change()

    def _with_noise(self, heard: list[Heard[P]]) -> list[Heard[P]]:
        size = sum(len(listeners) * len(data) for listeners, data in heard)
        if self._heard_bytes + size <= self._next_error:
            self._heard_bytes += size
            return heard
        return [((port,), self._flip_bits(data)) for ports, data in heard for port in ports]

    def _flip_bits(self, data: bytes) -> bytes:
        first = self._heard_bytes
        self._heard_bytes += len(data)
        damaged = bytearray(data)
        while self._next_error < self._heard_bytes:
            damaged[int(self._next_error) - first] ^= 1 << self._random.randrange(8)
            self._next_error = next(self._errors)
        return bytes(damaged)
