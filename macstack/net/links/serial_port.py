"""Opens a serial port: a device, or any of pyserial's URLs."""

import asyncio
import os
import re
import sys

import serial

from macstack.core.machine import DEFAULT_BAUD
from macstack.errors import InputError, MacstackError
from macstack.net.links.link import Link, Receiver, SerialOptions, serial_link
from macstack.net.links.port_transport import PORT_ERRORS, DescriptorTransport
from macstack.net.links.second_reader import look_for_second_reader

_OPEN_ERRORS: tuple[type[Exception], ...] = (ValueError, *PORT_ERRORS)
_MACOS_PSEUDO_TERMINAL = re.compile(r"/dev/ttys\d+")


async def open_link(url: str, receiver: Receiver, options: SerialOptions) -> Link:
    link = serial_link(url, receiver, options)
    await connect(url, link, options)
    return link


async def connect(url: str, link: Link, options: SerialOptions) -> None:
    is_device = "://" not in url
    if is_device and os.name == "posix" and not options.rts:
        port = _open(url, options)
        _look_for_second_reader(link, port)
        DescriptorTransport(port.fileno(), link, port.close)
        return
    from macstack.net.links.threaded_port import ThreadTransport

    await ThreadTransport.wait_until_closed(url)
    # Opening one of pyserial's URLs can wait for the network.
    port = _open(url, options) if is_device else await asyncio.to_thread(_open, url, options)
    _look_for_second_reader(link, port)
    ThreadTransport(url, port, link, options.rts)


def _look_for_second_reader(link: Link, port: serial.Serial) -> None:
    if sys.platform == "linux" and isinstance(port, serial.Serial):
        look_for_second_reader(link, port.fileno())


def _explain(url: str, baud: int, error: Exception) -> MacstackError:
    from macstack.net.links.ports import explain  # only a port that fails to open needs it

    return explain(url, baud, error)


def _baud_to_set(url: str, baud: int) -> int:
    """A pseudo-terminal has no speed. But on macOS it refuses rates such as those above 230400."""
    if sys.platform == "darwin" and _MACOS_PSEUDO_TERMINAL.fullmatch(os.path.realpath(url)):
        return DEFAULT_BAUD
    return baud


def _open(url: str, options: SerialOptions) -> serial.Serial:
    try:
        port = serial.serial_for_url(
            url, _baud_to_set(url, options.baud), timeout=0.05, exclusive=True, do_not_open=True
        )
    except _OPEN_ERRORS as error:
        raise _explain(url, options.baud, error) from None
    is_local = isinstance(port, serial.Serial)
    if options.rts and not is_local:
        raise InputError(
            f"cannot use --rts on {url}: RTS can be timed only on a local serial port;"
            " use an adapter that switches direction by itself"
        )
    # Any other port keeps RTS high, because flow control and port-powered converters need
    # that. Linux and macOS raise RTS in open() regardless, until pyserial lowers it.
    starts_low = options.rts or options.listen_only
    port.rts = not starts_low
    try:
        port.open()
    except _OPEN_ERRORS as error:
        raise _explain(url, options.baud, error) from None
    if starts_low and is_local:
        try:
            port.rts = False  # again, since open() hides a failure to set it
        except OSError:
            if options.rts:
                port.close()
                why = "it has no RTS line; leave out --rts"
                raise InputError(f"cannot open {url}: {why}") from None
    return port
