"""A simulated serial port or radio modem, for `hub` and `join`."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from math import inf
from typing import Any

from macstack.core import machine
from macstack.core.framing import DELIMITER, Cobs
from macstack.core.kiss import Kiss
from macstack.errors import InputError
from macstack.net.driver import NodeDriver
from macstack.net.links.link import Link, LinkDown, Receiver, SerialOptions
from macstack.protocols.chance import stream
from macstack.virtual.clock import Timer
from macstack.virtual.media import Line, Medium, Tap
from macstack.virtual.watchdog import MAIN_TASK

READ_BUFFER = 65_536  # bytes; the system drops what comes while so many are unread


def check_seconds(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < inf:
        raise InputError(f"{name} must be a number of seconds from 0 up, not {value!r}")


@dataclass(slots=True)
class _ProgramTimer:
    """Unlike a timer of the clock, it waits for the end of a stall."""

    callback: Callable[[], None] | None

    def cancel(self) -> None:
        self.callback = None


class Port(Tap):
    """With `hold_s`, it hands over what it has received only at that interval, as USB does."""

    def __init__(
        self,
        medium: Medium,
        turnaround_s: float,
        latency_s: float = 0,
        hold_s: float = 0,
        echo: bool = False,
    ) -> None:
        super().__init__(medium, latency_s, turnaround_s, echo)
        self.is_packet_radio = medium.is_packet_radio
        self.baud = None if medium.is_packet_radio else medium.baud
        self.seed = medium.seed
        self._clock = medium.clock
        self._random = stream(medium.seed, "port", self.number)
        self._hold_s = hold_s
        self._hold_phase_s = hold_s * self._random.random()
        self._link: _PortLink | None = None
        self._program: asyncio.Task[Any] | None = None
        self._is_unplugged = False
        self._reads_whole_frames = False
        self._unread = b""
        self._read_timer: Timer | None = None
        self._stalled_until = 0.0

    def __repr__(self) -> str:
        return f"simulated port {self.number}"

    # For a test.

    def unplug(self) -> None:
        """Pull the adapter out of the computer. Its program sees the port close."""
        self._is_unplugged = True
        self.medium.silence(self)
        if link := self._detach():
            link.stop_sending()
            self._clock.call_later(0, link.connection_lost, None)

    def restore(self) -> None:
        """Undo `cut` and `unplug`."""
        super().restore()
        self._is_unplugged = False

    def stall(self, seconds: float) -> None:
        """Keep the stack on this port from running. It then reads all that has come, at once."""
        check_seconds("a stall", seconds)
        self._stalled_until = max(self._stalled_until, self._clock.now + seconds)
        self._read_at(self._stalled_until)

    def crash(self) -> None:
        """Kill its program: nothing more is sent, and the task that opened the port is cancelled.

        The port is free for the next program at once. The task of the test itself is spared.
        """
        self.medium.silence(self)
        self._detach()
        program = self._program
        self._program = None
        if program and program.get_name() != MAIN_TASK:
            program.cancel()

    # For `hub` and `join`, as a VirtualPort.

    def start_program(self) -> int:
        self._check_is_free()
        with suppress(RuntimeError):  # A scenario's nodes have no task.
            self._program = asyncio.current_task()
        return self._random.getrandbits(16)

    def open_link(self, receiver: Receiver, options: SerialOptions) -> Link:
        if self._is_unplugged:
            raise LinkDown("it is unplugged")
        self._check_is_free()
        if self.baud and options.baud != self.baud:
            raise InputError(f"cannot open {self} at {options.baud} baud: its line has {self.baud}")
        is_node = isinstance(receiver, NodeDriver)
        self._reads_whole_frames = is_node and not self.is_packet_radio
        if not is_node:
            self.medium.watch_time(self)
        link = self._link = _PortLink(self, receiver)
        link.connection_made(_Transport(self, link))
        return link

    def _check_is_free(self) -> None:
        if self._link:
            raise InputError(f"{self} is in use; give each program a port of its own")

    # For its link.

    def call_later(self, delay_s: float, callback: Callable[[], None]) -> _ProgramTimer:
        timer = _ProgramTimer(callback)
        due = self._clock.now + max(delay_s, 0)
        self._clock.call_at(due, self._on_timer, timer)
        if self in self.medium.timing_taps and not self._hold_s:
            self.medium.watch_time(self, next_look_at=due)
        return timer

    def write_from(self, link: Link, data: bytes) -> None:
        if link is self._link:
            self.write(data)

    def release(self, link: Link) -> None:
        if link is self._link:
            self._detach()
            self._program = None

    def _detach(self) -> "_PortLink | None":
        link = self._link
        self._link = None
        self._unread = b""
        self.medium.timing_taps.pop(self, None)
        return link

    def _on_timer(self, timer: _ProgramTimer) -> None:
        """As in an event loop, what has arrived is read before a timer runs."""
        if self._clock.now < self._stalled_until:
            self._clock.call_at(self._stalled_until, self._on_timer, timer)
            return
        if self._unread and not self._read_timer:
            self._read()
        if timer.callback:
            timer.callback()

    # Receiving.

    def hear(self, data: bytes) -> None:
        if not self._link or self.is_cut or len(self._unread) >= READ_BUFFER:
            return
        self._unread += data
        if self._read_timer:
            return
        if self._hold_s:
            since_tick_s = (self._clock.now + self._hold_phase_s) % self._hold_s
            self._read_at(self._clock.now + self._hold_s - since_tick_s)
        elif data.endswith(DELIMITER) or not self._reads_whole_frames:
            self._read()

    def _read_at(self, when: float) -> None:
        if self._read_timer:
            self._read_timer.cancel()
        self._read_timer = self._clock.call_at(when, self._read)

    def _read(self) -> None:
        data = self._unread
        self._unread = b""
        self._read_timer = None
        if data and self._link:
            self._link.data_received(data)


class FifoPort(Port):
    """It hands bytes over only when the line has been idle for a time, or its FIFO is full."""

    def __init__(
        self,
        medium: Medium,
        turnaround_s: float,
        latency_s: float,
        echo: bool,
        idle_s: float,
        size: int,
    ) -> None:
        super().__init__(medium, turnaround_s, latency_s, echo=echo)
        self._idle_s = idle_s
        self._size = size
        self._fifo = b""
        self._idle_timer: Timer | None = None

    def hear(self, data: bytes) -> None:
        self._fifo += data
        while len(self._fifo) >= self._size:
            self._hand_over(self._size)
        if self._idle_timer:
            self._idle_timer.cancel()
        self._idle_timer = self._clock.call_later(self._idle_s, self._look_for_idle_line)

    def _look_for_idle_line(self) -> None:
        assert isinstance(self.medium, Line)
        if self._fifo and not self.medium.has_bytes_for(self):
            self._hand_over(len(self._fifo))

    def _hand_over(self, size: int) -> None:
        data = self._fifo[:size]
        self._fifo = self._fifo[size:]
        super().hear(data)


class _Transport(asyncio.Transport):
    def __init__(self, port: Port, link: Link) -> None:
        super().__init__()
        self._port = port
        self._link = link

    def write(self, data: bytes | bytearray | memoryview) -> None:
        self._port.write_from(self._link, bytes(data))

    def abort(self) -> None:
        self._port.release(self._link)

    def get_write_buffer_size(self) -> int:
        return 0


class _PortLink(Link):
    """It keeps the port's time."""

    def __init__(self, port: Port, receiver: Receiver) -> None:
        framing = Kiss() if port.is_packet_radio else Cobs()
        super().__init__("serial", machine.Port(str(port), framing, port.baud), receiver)
        self._simulated = port

    def clock(self) -> Callable[[], float]:
        return self._simulated.medium.clock.time

    def call_later(self, delay_s: float, callback: Callable[[], None]) -> _ProgramTimer:
        return self._simulated.call_later(delay_s, callback)
