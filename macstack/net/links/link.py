"""What every link is: one end of something that carries bytes."""

import asyncio
import logging
from collections.abc import Callable
from typing import Literal, NamedTuple, Protocol, cast

from macstack.core.framing import Cobs
from macstack.core.machine import DEFAULT_BAUD, Port
from macstack.errors import MacstackError
from macstack.net.event_loop import loop_clock

log = logging.getLogger("macstack")

SECOND_READER = "another program is reading the port too, and takes some of the bytes"


class LinkDown(MacstackError):
    """Nothing answers at this URL just now."""


class TurnedAway(LinkDown):
    """A server answers, and does not let this program have its port."""


Rts = bool | Literal["inverted"]


class SerialOptions(NamedTuple):
    baud: int = DEFAULT_BAUD
    rts: Rts = False  # RTS enables the line's driver: when it is high, or if inverted, when low
    listen_only: bool = False  # keep RTS low and write nothing, so that a bus is not disturbed


class Receiver(Protocol):
    """Whoever uses a link."""

    def link_opened(self, link: "Link") -> None: ...

    def data_received(self, data: bytes) -> None: ...

    def link_closed(self) -> None: ...


class Timer(Protocol):
    def cancel(self) -> None: ...


class VirtualPort(Protocol):
    """What can stand in place of a URL: a port that brings its own clock and randomness."""

    is_packet_radio: bool
    baud: int | None
    seed: int

    def start_program(self) -> int:
        """Returns the boot id of a program that is about to open the port."""

    def open_link(self, receiver: Receiver, options: SerialOptions) -> "Link": ...


Address = str | VirtualPort


class Link(asyncio.Protocol):
    """`kind` is as in a report: unix, tcp or serial."""

    transport: asyncio.Transport

    def __init__(
        self, kind: str, port: Port, receiver: Receiver, listen_only: bool = False
    ) -> None:
        self.kind = kind
        self.port = port
        self.is_open = False
        self.has_second_reader = False
        self._receiver = receiver
        self._listen_only = listen_only

    def clock(self) -> Callable[[], float]:
        return loop_clock()

    def call_later(self, delay_s: float, callback: Callable[[], None]) -> Timer:
        return asyncio.get_running_loop().call_later(delay_s, callback)

    def write(self, data: bytes) -> None:
        if self.is_open and not self._listen_only:
            self.transport.write(data)

    def close(self) -> None:
        """Close at once. What the system has taken is still sent; a backlog is not."""
        if self.is_open:
            self.is_open = False
            self.close_transport()

    def close_transport(self) -> None:
        self.transport.abort()

    def backlog(self) -> int:
        """The bytes that wait to be sent."""
        return self.transport.get_write_buffer_size()

    # What the transport tells.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.is_open = True
        self._receiver.link_opened(self)

    def data_received(self, data: bytes) -> None:
        self._receiver.data_received(data)

    def stop_sending(self) -> None:
        """The port is gone. `connection_lost` follows in the next turn of the event loop."""
        self.is_open = False

    def connection_lost(self, exc: Exception | None) -> None:
        self.is_open = False
        self._receiver.link_closed()


def serial_link(name: str, receiver: Receiver, options: SerialOptions) -> Link:
    return Link("serial", Port(name, Cobs(), options.baud), receiver, options.listen_only)
