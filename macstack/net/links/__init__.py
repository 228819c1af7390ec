"""From a URL to a link that carries frames. Each scheme is a module with an `open_link`.

A URL with no scheme of ours is a serial port, or one of pyserial's URLs.
"""

from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager

from macstack.net.event_loop import sharpen_loop_clock
from macstack.net.links import kiss, tcp, unix
from macstack.net.links.link import Link, Receiver, SerialOptions

Opener = Callable[[str, Receiver, SerialOptions], Awaitable[Link]]

OPENERS: dict[str, Opener] = {"tcp": tcp.open_link, "unix": unix.open_link, "kiss": kiss.open_link}
_LISTENERS = {"tcp": tcp.listen, "unix": unix.listen}


def scheme_of(url: str) -> str:
    if url.lower().startswith(kiss.PREFIX):
        return "kiss"
    scheme, separator, _ = url.partition("://")
    return scheme.lower() if separator else ""


def is_socket(url: str) -> bool:
    return scheme_of(url) in _LISTENERS


def is_packet_radio(url: str) -> bool:
    return scheme_of(url) == "kiss"


def is_private(url: str) -> bool:
    """Whether only this machine can reach a socket."""
    return scheme_of(url) == "unix" or tcp.is_loopback(url)


async def open_link(url: str, receiver: Receiver, options: SerialOptions) -> Link:
    """Raises LinkDown where the other end may yet appear, and InputError where it cannot."""
    sharpen_loop_clock()
    if opener := OPENERS.get(scheme_of(url)):
        return await opener(url, receiver, options)
    from macstack.net.links import serial_port  # a node on a socket need not load pyserial

    return await serial_port.open_link(url, receiver, options)


def listen(url: str, new_receiver: Callable[[], Receiver]) -> AbstractAsyncContextManager[str]:
    """Accept links on a socket. Gives the URL to connect to, which differs if the port was 0."""
    return _LISTENERS[scheme_of(url)](url, new_receiver)
