"""Opens a serial port: a device, or any of pyserial's URLs."""

import asyncio
import os
import re
import sys
from contextlib import suppress

import serial

from macstack.core.machine import DEFAULT_BAUD
from macstack.errors import InputError, MacstackError
from macstack.net.links.kernel_rs485 import enable_rs485_mode
from macstack.net.links.link import Link, Receiver, SerialOptions, serial_link
from macstack.net.links.port_transport import PORT_ERRORS, DescriptorTransport
from macstack.net.links.second_reader import look_for_second_reader
from macstack.net.links.serial_server import notice_dead_server, refuse_rts

_OPEN_ERRORS: tuple[type[Exception], ...] = (ValueError, *PORT_ERRORS)
_MACOS_PSEUDO_TERMINAL = re.compile(r"/dev/ttys\d+")


async def open_link(url: str, receiver: Receiver, options: SerialOptions) -> Link:
    link = serial_link(url, receiver, options)
    await connect(url, link, options)
    return link


async def connect(url: str, link: Link, options: SerialOptions) -> None:
    is_device = "://" not in url
    if is_device and os.name == "posix" and not options.rts:
        _serve_in_loop(_open(url, options), link)
        return
    from macstack.net.links.threaded_port import ThreadTransport

    await ThreadTransport.wait_until_closed(url)
    # Opening one of pyserial's URLs can wait for the network.
    port = _open(url, options) if is_device else await asyncio.to_thread(_open, url, options)
    if options.rts and enable_rs485_mode(port, is_inverted=options.rts == "inverted"):
        _serve_in_loop(port, link)
        return
    if sock := getattr(port, "_socket", None):  # that of rfc2217://, which sets TCP_NODELAY
        notice_dead_server(sock)
    _look_for_second_reader(link, port)
    ThreadTransport(url, port, link, options.rts)


def _serve_in_loop(port: serial.Serial, link: Link) -> None:
    _look_for_second_reader(link, port)
    DescriptorTransport(port.fileno(), link, port.close)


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


def _keep_rts_at_close(port: serial.Serial) -> None:
    """The system would lower it, and so turn an inverted driver on."""
    import termios

    with suppress(termios.error):
        iflag, oflag, cflag, *rest = termios.tcgetattr(port.fileno())
        cflag &= ~termios.HUPCL
        termios.tcsetattr(port.fileno(), termios.TCSANOW, [iflag, oflag, cflag, *rest])


def _open(url: str, options: SerialOptions) -> serial.Serial:
    try:
        port = serial.serial_for_url(
            url, _baud_to_set(url, options.baud), timeout=0.05, exclusive=True, do_not_open=True
        )
    except _OPEN_ERRORS as error:
        raise _explain(url, options.baud, error) from None
    is_local = isinstance(port, serial.Serial)
    if not is_local:
        refuse_rts(url, options)
    # Any other port keeps RTS high, because flow control and port-powered converters need
    # that. Linux and macOS raise RTS in open() regardless, until pyserial lowers it.
    steers_driver = options.rts or options.listen_only
    idle_level = not steers_driver or options.rts == "inverted"
    port.rts = idle_level
    try:
        port.open()
    except _OPEN_ERRORS as error:
        raise _explain(url, options.baud, error) from None
    if options.rts == "inverted" and os.name == "posix":
        _keep_rts_at_close(port)
    if steers_driver and is_local:
        try:
            port.rts = idle_level  # again, since open() hides a failure to set it
        except OSError:
            if options.rts:
                port.close()
                why = "it has no RTS line; leave out --rts"
                raise InputError(f"cannot open {url}: {why}") from None
    return port
