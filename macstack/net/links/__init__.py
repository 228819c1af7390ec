"""From a URL to a link. Each scheme is a module with an `open_link`, loaded at its first use.

A URL with no scheme of ours is a serial port, or one of pyserial's URLs.
"""

from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from importlib import import_module
from types import ModuleType

from macstack.net.event_loop import sharpen_loop_clock
from macstack.net.links.link import Link, Receiver, SerialOptions

SOCKETS = ("tcp", "unix")  # these modules also have `listen` and `is_private`
SCHEMES = (*SOCKETS, "kiss")


def scheme_of(url: str) -> str:
    if url.lower().startswith("kiss:"):
        return "kiss"
    scheme, separator, _ = url.partition("://")
    return scheme.lower() if separator else ""


def module_for(url: str) -> ModuleType:
    scheme = scheme_of(url)
    return import_module(f"{__name__}.{scheme if scheme in SCHEMES else 'serial_port'}")


def is_socket(url: str) -> bool:
    return scheme_of(url) in SOCKETS


def is_packet_radio(url: str) -> bool:
    return scheme_of(url) == "kiss"


async def open_link(url: str, receiver: Receiver, options: SerialOptions) -> Link:
    """Raises LinkDown where the other end may yet appear, and InputError where it cannot."""
    sharpen_loop_clock()
    link: Link = await module_for(url).open_link(url, receiver, options)
    return link


def listen(url: str, new_receiver: Callable[[], Receiver]) -> AbstractAsyncContextManager[str]:
    """Accept links on a socket. Gives the URL to connect to, which differs if the port was 0."""
    listening: AbstractAsyncContextManager[str] = module_for(url).listen(url, new_receiver)
    return listening


def is_private(url: str) -> bool:
    """Whether only this machine can reach a socket."""
    return bool(module_for(url).is_private(url))
