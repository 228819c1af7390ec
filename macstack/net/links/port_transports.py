"""An open serial port as an asyncio transport.

pyserial's own reads go through select(), which fails from descriptor 1,024 on, and several
of its URLs have no descriptor at all. So a port with a descriptor is read by the event loop,
and any other by threads.

A port that is readable, yet has nothing to read, is either unplugged or has lost the bytes to
another program. isatty() tells which: it asks for the port's settings, and a port that is gone
has none.
"""

import asyncio
import os
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import ClassVar

import serial

from macstack.net.links.rts import PORT_ERRORS, send_with_rts
from macstack.net.links.second_reader import note_second_reader
from macstack.net.links.stream import SerialLink

_MAX_BACKLOG = 1 << 20  # beyond this the port is not draining, and bytes fall off the wire
_READ_SIZE = 4096
_PAUSE = 0.005  # seconds after an empty read, in case the port stays readable
_LAST_WRITES = 0.2  # seconds for which closing a port waits for what is still being written
_CLOSE_TIME = 3.0  # seconds for which opening it again waits for the threads to close it


class _PortTransport(asyncio.Transport):
    def __init__(self, link: SerialLink) -> None:
        super().__init__()
        self._link = link
        self._loop = asyncio.get_running_loop()
        self._closing = False

    def abort(self) -> None:
        if not self._closing:
            self._closing = True
            self._link.stop_sending()
            self._release()
            self._loop.call_soon(self._link.connection_lost, None)

    def _release(self) -> None:
        raise NotImplementedError


class DescriptorTransport(_PortTransport):
    def __init__(self, fd: int, link: SerialLink, release: Callable[[], None]) -> None:
        super().__init__(link)
        self._fd = fd
        self._release_port = release
        self._backlog = bytearray()
        os.set_blocking(fd, False)
        self._loop.add_reader(fd, self._read)
        link.connection_made(self)

    def get_write_buffer_size(self) -> int:
        return len(self._backlog)

    def write(self, data: bytes | bytearray | memoryview) -> None:
        waiting = len(self._backlog)
        if waiting < _MAX_BACKLOG:
            self._backlog += data
        if not waiting:
            self._flush()
            if self._backlog:
                self._loop.add_writer(self._fd, self._resume)

    def _resume(self) -> None:
        self._flush()
        if not self._backlog and not self._closing:
            self._loop.remove_writer(self._fd)

    def _flush(self) -> None:
        try:
            del self._backlog[: os.write(self._fd, self._backlog)]
        except BlockingIOError:
            pass
        except OSError:
            self.abort()

    def _read(self) -> None:
        try:
            data = os.read(self._fd, _READ_SIZE)
        except BlockingIOError:  # another program is in the middle of a read
            data = b""
        except OSError:
            self.abort()
            return
        if data:
            self._link.data_received(data)
        elif os.isatty(self._fd):
            note_second_reader(self._link, self._fd)
            self._loop.remove_reader(self._fd)
            self._loop.call_later(_PAUSE, self._resume_reading)
        else:
            self.abort()

    def _resume_reading(self) -> None:
        if not self._closing:
            self._loop.add_reader(self._fd, self._read)

    def _release(self) -> None:
        self._backlog.clear()
        self._loop.remove_reader(self._fd)
        self._loop.remove_writer(self._fd)
        self._release_port()


class ThreadTransport(_PortTransport):
    _closers: ClassVar[dict[str, threading.Thread]] = {}  # the thread that closes each URL

    @classmethod
    async def wait_until_closed(cls, url: str) -> None:
        """A port takes one user at a time, and its last one's threads may still have it."""
        closer = cls._closers.get(url)
        if closer and closer.is_alive():
            await asyncio.to_thread(closer.join, _CLOSE_TIME)

    def __init__(self, url: str, port: serial.Serial, link: SerialLink, rts: bool) -> None:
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
        if data and self.get_write_buffer_size() < _MAX_BACKLOG:
            self._queued += len(data)
            self._outgoing.put(bytes(data))

    def _read(self) -> None:
        with suppress(*PORT_ERRORS):
            while not self._closing and not self._loop.is_closed():
                self._read_once()
        self._call_in_loop(self.abort)

    def _read_once(self) -> None:
        data = b""
        try:
            data = self._port.read(1)
            while data and len(data) < _READ_SIZE and (more := self._port.in_waiting):
                data += self._port.read(more)
        except serial.SerialException as error:
            if "returned no data" not in str(error) or not os.isatty(self._port.fileno()):
                raise
            note_second_reader(self._link, self._port.fileno())
            time.sleep(_PAUSE)
        finally:
            if data:
                self._call_in_loop(lambda: self._link.data_received(data))

    def _write(self) -> None:
        try:
            while (data := self._outgoing.get()) and not self._is_given_up:
                if self._rts:
                    send_with_rts(self._port, data)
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
            self._loop.call_soon_threadsafe(callback)

    def _release(self) -> None:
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
