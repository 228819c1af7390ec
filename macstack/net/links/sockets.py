"""What the links on sockets share."""

import asyncio
import logging
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from macstack.core.framing import Cobs
from macstack.core.machine import DEFAULT_BAUD, Port
from macstack.errors import InputError
from macstack.net.links.link import Link, LinkDown, SerialOptions
from macstack.text import reason

log = logging.getLogger("macstack")

LISTEN_BACKLOG = 1100  # every node of the largest network may connect at once
READ_SIZE = 8192
_MAX_LAST_BYTES = 8192  # A peer with more than this waiting has stopped reading.


class SocketLink(Link):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        if hasattr(transport, "max_size"):  # otherwise asyncio allocates 256 KiB for every read
            transport.max_size = READ_SIZE
        super().connection_made(transport)

    def close_transport(self) -> None:
        """Only the proactor, asyncio's event loop for Windows, needs a moment.

        It holds back a second write, such as a Bye, until it has been told that the first is done.
        """
        is_proactor = type(self.transport).__module__ == "asyncio.proactor_events"
        if is_proactor and self.backlog() <= _MAX_LAST_BYTES:
            self.transport.close()
        else:
            self.transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self.is_open = False
        if sys.platform == "win32":
            logging.getLogger("asyncio").addFilter(_is_no_reset)
        if isinstance(exc, ConnectionError):
            self._read_last_bytes()
        super().connection_lost(exc)

    def _read_last_bytes(self) -> None:
        """After a write has failed, asyncio reads no more. But a Bye may still be waiting."""
        if sock := self.transport.get_extra_info("socket"):
            with suppress(OSError), sock.dup() as copy:
                copy.setblocking(False)
                while data := copy.recv(READ_SIZE):
                    self.data_received(data)


def socket_port(name: str) -> Port:
    return Port(name, Cobs(), is_cable=False)


def _is_no_reset(record: logging.LogRecord) -> bool:
    """The proactor logs a traceback when it closes a socket that the peer has reset."""
    is_reset = record.exc_info and isinstance(record.exc_info[1], ConnectionError)
    return not (is_reset and "_call_connection_lost" in record.getMessage())


@contextmanager
def connecting_to(url: str) -> Iterator[None]:
    """Turns a socket's error into LinkDown, or into InputError if trying again cannot help."""
    try:
        yield
    except (PermissionError, socket.gaierror) as error:
        raise InputError(f"cannot connect to {url}: {reason(error)}") from None
    except OSError as error:
        raise LinkDown(reason(error)) from None


def warn_of_serial_options(url: str, options: SerialOptions) -> None:
    """For a socket, which has neither."""
    if options.rts:
        log.warning("--rts does nothing on %s: a socket has no RTS line", url)
    if options.baud != DEFAULT_BAUD:
        log.warning("--baud does nothing on %s: a socket has no baud rate", url)
