"""An open serial port as an asyncio transport.

pyserial's own reads go through select(), which fails from descriptor 1,024 on, and several
of its URLs have no descriptor at all. So a port with a descriptor is read by the event loop,
and any other by the threads of `threaded_port.py`.

A port that is readable, yet has nothing to read, is either unplugged or has lost the bytes to
another program. isatty() tells which: it asks for the port's settings, and a port that is gone
has none.
"""

import asyncio
import os
from collections.abc import Callable
from contextlib import suppress

from macstack.net.links.link import Link
from macstack.net.links.second_reader import note_second_reader

MAX_BACKLOG = 1 << 20  # beyond this the port is not draining, and bytes fall off the wire
READ_SIZE = 4096
EMPTY_READ_PAUSE_S = 0.005  # after an empty read, in case the port stays readable

# pyserial lets termios.error through, which is no OSError.
PORT_ERRORS: tuple[type[Exception], ...] = (OSError,)
with suppress(ImportError):
    import termios

    PORT_ERRORS = (OSError, termios.error)


class PortTransport(asyncio.Transport):
    def __init__(self, link: Link) -> None:
        super().__init__()
        self.link = link
        self.loop = asyncio.get_running_loop()
        self.closing = False

    def abort(self) -> None:
        if not self.closing:
            self.closing = True
            self.link.stop_sending()
            self.release()
            self.loop.call_soon(self.link.connection_lost, None)

    def release(self) -> None:
        raise NotImplementedError


class DescriptorTransport(PortTransport):
    def __init__(self, fd: int, link: Link, release: Callable[[], None]) -> None:
        super().__init__(link)
        self._fd = fd
        self._release_port = release
        self._backlog = bytearray()
        os.set_blocking(fd, False)
        self.loop.add_reader(fd, self._read)
        link.connection_made(self)

    def get_write_buffer_size(self) -> int:
        return len(self._backlog)

    def write(self, data: bytes | bytearray | memoryview) -> None:
        waiting = len(self._backlog)
        if waiting < MAX_BACKLOG:
            self._backlog += data
        if not waiting:
            self._flush()
            if self._backlog:
                self.loop.add_writer(self._fd, self._resume)

    def _resume(self) -> None:
        self._flush()
        if not self._backlog and not self.closing:
            self.loop.remove_writer(self._fd)

    def _flush(self) -> None:
        try:
            del self._backlog[: os.write(self._fd, self._backlog)]
        except BlockingIOError:
            pass
        except OSError:
            self.abort()

    def _read(self) -> None:
        try:
            data = os.read(self._fd, READ_SIZE)
        except BlockingIOError:  # another program is in the middle of a read
            data = b""
        except OSError:
            self.abort()
            return
        if data:
            self.link.data_received(data)
        elif os.isatty(self._fd):
            note_second_reader(self.link, self._fd)
            self.loop.remove_reader(self._fd)
            self.loop.call_later(EMPTY_READ_PAUSE_S, self._resume_reading)
        else:
            self.abort()

    def _resume_reading(self) -> None:
        if not self.closing:
            self.loop.add_reader(self._fd, self._read)

    def release(self) -> None:
        self._backlog.clear()
        self.loop.remove_reader(self._fd)
        self.loop.remove_writer(self._fd)
        self._release_port()
