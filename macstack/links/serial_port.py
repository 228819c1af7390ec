"""Serial ports: whatever pyserial opens, as an asyncio transport.

pyserial's own reads go through select(), which fails from descriptor 1,024 on, and several
of its URLs have no descriptor at all. So a port with a descriptor is read by the event loop,
and any other by threads.
"""

import asyncio
import errno
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue

import serial

from macstack.errors import InputError
from macstack.links.link import Link, LinkDown, SerialOptions
from macstack.text import reason

_MAX_BACKLOG = 1 << 20  # beyond this the port is not draining, and bytes fall off the wire
_HINTS = {
    errno.EACCES: "permission denied; join the port's group (often dialout) and log in again",
    errno.EAGAIN: "the port is busy: another program has it open",
    errno.EBUSY: "the port is busy: another program has it open",
    errno.ENOENT: "no such port; write a device such as /dev/ttyACM0, unix://PATH or tcp://HOST:PORT",
}


async def open_port(url: str, link: Link, options: SerialOptions) -> None:
    native = "://" not in url
    port = _open(url, options) if native else await asyncio.to_thread(_open, url, options)
    link.baud = options.baud
    if native and os.name == "posix" and not options.rts:
        DescriptorTransport(port.fileno(), link, port.close)
    else:
        _ThreadTransport(port, link, options.rts)


def _open(url: str, options: SerialOptions) -> serial.Serial:
    try:
        port = serial.serial_for_url(url, options.baud, timeout=0.05, exclusive=True)
    except ValueError as error:
        raise InputError(f"cannot open {url}: {error}") from None
    except OSError as error:
        if "://" in url and isinstance(error.__context__, OSError):
            raise LinkDown(reason(error.__context__)) from None
        why = _HINTS.get(error.errno or 0) or (reason(error) if error.errno else str(error))
        if "Could not configure" in why:
            why = "it is not a serial port"
        raise InputError(f"cannot open {url}: {why}") from None
    if options.rts:
        try:
            port.rts = False
        except OSError:
            port.close()
            raise InputError(f"cannot open {url}: it has no RTS line; leave out --rts") from None
    return port


class _PortTransport(asyncio.Transport):
    def __init__(self, link: Link) -> None:
        super().__init__()
        self._link, self._loop = link, asyncio.get_running_loop()
        self._closing = False

    def abort(self) -> None:
        if not self._closing:
            self._closing, self._link.is_open = True, False
            self._release()
            self._loop.call_soon(self._link.connection_lost, None)

    def _release(self) -> None:
        raise NotImplementedError


class DescriptorTransport(_PortTransport):
    def __init__(self, fd: int, link: Link, release: Callable[[], None]) -> None:
        super().__init__(link)
        self._fd, self._release_port = fd, release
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
            data = os.read(self._fd, 4096)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        if data:
            self._link.data_received(data)
        else:  # readable, yet nothing to read: unplugged
            self.abort()

    def _release(self) -> None:
        self._backlog.clear()
        self._loop.remove_reader(self._fd)
        self._loop.remove_writer(self._fd)
        self._release_port()


class _ThreadTransport(_PortTransport):
    def __init__(self, port: serial.Serial, link: Link, rts: bool) -> None:
        super().__init__(link)
        self._port, self._rts = port, rts
        self._outgoing: SimpleQueue[bytes] = SimpleQueue()
        self._queued = self._written = 0
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()
        threading.Thread(target=self._write, daemon=True).start()
        link.connection_made(self)

    def get_write_buffer_size(self) -> int:
        return self._queued - self._written

    def write(self, data: bytes | bytearray | memoryview) -> None:
        if data and self.get_write_buffer_size() < _MAX_BACKLOG:
            self._queued += len(data)
            self._outgoing.put(bytes(data))

    def _read(self) -> None:
        with suppress(RuntimeError):  # the event loop has closed
            with suppress(OSError):
                while not self._closing:
                    data = self._port.read(1)
                    while data and len(data) < 4096 and (more := self._port.in_waiting):
                        data += self._port.read(more)
                    if data:
                        self._loop.call_soon_threadsafe(self._link.data_received, data)
            self._loop.call_soon_threadsafe(self.abort)

    def _write(self) -> None:
        with suppress(OSError):
            while data := self._outgoing.get():
                if self._rts:
                    self._port.rts = True
                self._port.write(data)
                if self._rts:
                    self._port.flush()  # returns once the last bit has left
                    self._port.rts = False
                self._written += len(data)
        self._reader.join()
        self._port.close()

    def _release(self) -> None:
        self._outgoing.put(b"")
