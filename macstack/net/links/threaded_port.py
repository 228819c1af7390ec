"""A serial port that threads serve: it has no descriptor, or RTS enables its line's driver."""

import asyncio
import os
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import ClassVar

import serial

from macstack.core.machine import airtime
from macstack.net.links.link import Link, Rts
from macstack.net.links.port_transport import (
    EMPTY_READ_PAUSE_S,
    MAX_BACKLOG,
    PORT_ERRORS,
    READ_SIZE,
    PortTransport,
)
from macstack.net.links.second_reader import note_second_reader

_LAST_WRITES = 0.2  # seconds for which closing a port waits for what is still being written
_CLOSE_TIME = 3.0  # seconds for which opening it again waits for the threads to close it


class ThreadTransport(PortTransport):
    _closers: ClassVar[dict[str, threading.Thread]] = {}  # the thread that closes each URL

    @classmethod
    async def wait_until_closed(cls, url: str) -> None:
        """A port takes one user at a time, and its last one's threads may still have it."""
        closer = cls._closers.get(url)
        if closer and closer.is_alive():
            await asyncio.to_thread(closer.join, _CLOSE_TIME)

    def __init__(self, url: str, port: serial.Serial, link: Link, rts: Rts) -> None:
        super().__init__(link)
        self._url = url
        self._is_given_up = False  # the rest of the backlog is not sent
        self._port = port
        self._rts = rts
        self._outgoing: SimpleQueue[bytes] = SimpleQueue()
        self._queued = 0  # bytes
        self._written = 0
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()
        self._writer = threading.Thread(target=self._write, daemon=True)
        self._writer.start()
        link.connection_made(self)

    def get_write_buffer_size(self) -> int:
        return self._queued - self._written

    def write(self, data: bytes | bytearray | memoryview) -> None:
        if data and self.get_write_buffer_size() < MAX_BACKLOG:
            self._queued += len(data)
            self._outgoing.put(bytes(data))

    def _read(self) -> None:
        with suppress(*PORT_ERRORS):
            while not self.closing and not self.loop.is_closed():
                self._read_once()
        self._call_in_loop(self.abort)

    def _read_once(self) -> None:
        data = b""
        try:
            data = self._port.read(1)
            while data and len(data) < READ_SIZE and (more := self._port.in_waiting):
                data += self._port.read(more)
        except serial.SerialException as error:
            if "returned no data" not in str(error) or not os.isatty(self._port.fileno()):
                raise
            note_second_reader(self.link, self._port.fileno())
            time.sleep(EMPTY_READ_PAUSE_S)
        finally:
            if data:
                self._call_in_loop(lambda: self.link.data_received(data))

    def _write(self) -> None:
        try:
            while (data := self._outgoing.get()) and not self._is_given_up:
                if self._rts:
                    send_with_rts(self._port, data, level=self._rts != "inverted")
                else:
                    self._port.write(data)
                self._written += len(data)
        except PORT_ERRORS:
            self._call_in_loop(self.abort)
        self._reader.join()
        with suppress(*PORT_ERRORS):
            self._port.close()

    def _call_in_loop(self, callback: Callable[[], None]) -> None:
        with suppress(RuntimeError):  # the event loop has closed
            self.loop.call_soon_threadsafe(callback)

    def release(self) -> None:
        self._outgoing.put(b"")
        self._closers[self._url] = self._writer
        if isinstance(self._port, serial.Serial):
            # This process may exit next, or another may open the port.
            self._writer.join(_LAST_WRITES)
            self._give_up()

    def _give_up(self) -> None:
        """A write to a device that has stopped reading would keep the port open for ever."""
        self._is_given_up = True
        if self._written < self._queued:
            with suppress(*PORT_ERRORS, TypeError):  # the thread may just be closing the port
                self._port.cancel_write()


def send_with_rts(
    port: serial.Serial,
    data: bytes,
    clock: Callable[[], float] = time.perf_counter,
    sleep: Callable[[float], None] = time.sleep,
    level: bool = True,
) -> None:
    """Hold RTS at this level until the last bit has left.

    flush() alone does not tell when that is: on many USB adapters it returns once the adapter
    has the bytes. So RTS also stays there for their airtime.
    """
    port.rts = level
    try:
        start = clock()
        port.write(data)
        if sys.platform == "win32":
            # There write() can itself last for the airtime, and flush() sleeps 50 ms at a time.
            while waiting := port.out_waiting:
                sleep(airtime(waiting, port.baudrate))
        else:
            start = clock()  # The thread may have been held up before it wrote.
            # A signal can interrupt flush(). A port that is gone fails again when RTS is lowered.
            with suppress(*PORT_ERRORS):
                port.flush()
        remaining = start + airtime(len(data), port.baudrate) - clock()
        if remaining > 0:
            sleep(remaining)
    finally:
        port.rts = not level
