"""From a URL to a link. Each scheme is a module with an `open_link`, loaded at its first use.

A URL with no scheme of ours is a serial port, or one of pyserial's URLs.
"""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from importlib import import_module
from types import ModuleType

from macstack.core.machine import DEFAULT_BAUD
from macstack.errors import InputError, MacstackError
from macstack.net.event_loop import sharpen_loop_clock
from macstack.net.links.link import Address, Link, LinkDown, Receiver, SerialOptions

SOCKETS = ("tcp", "unix")  # these modules also have `listen` and `is_private`
SCHEMES = (*SOCKETS, "kiss")
REOPEN_S = 0.25  # between attempts to open a port that was unplugged


def scheme_of(url: str) -> str:
    if url.lower().startswith("kiss:"):
        return "kiss"
    scheme, separator, _ = url.partition("://")
    return scheme.lower() if separator else ""


def module_for(url: str) -> ModuleType:
    scheme = scheme_of(url)
    return import_module(f"{__name__}.{scheme if scheme in SCHEMES else 'serial_port'}")


def is_socket(url: Address) -> bool:
    return isinstance(url, str) and scheme_of(url) in SOCKETS


def is_packet_radio(url: Address) -> bool:
    return scheme_of(url) == "kiss" if isinstance(url, str) else url.is_packet_radio


def baud_at(url: Address, baud: int | None) -> int:
    """A virtual port knows the rate of its line."""
    if baud is not None:
        return baud
    return DEFAULT_BAUD if isinstance(url, str) else url.baud or DEFAULT_BAUD


async def open_link(url: Address, receiver: Receiver, options: SerialOptions) -> Link:
    """Raises LinkDown where the other end may yet appear, and InputError where it cannot."""
    if not isinstance(url, str):
        return url.open_link(receiver, options)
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


async def open_now(url: Address, receiver: Receiver, options: SerialOptions) -> Link:
    """For one who does not wait for the other end, so that any failure is an InputError."""
    try:
        return await open_link(url, receiver, options)
    except LinkDown as error:
        raise InputError(f"cannot open {url}: {error}") from None


@asynccontextmanager
async def kept_open(
    url: Address,
    new_receiver: Callable[[], Receiver],
    options: SerialOptions,
    is_wanted: Callable[[], bool],
) -> AsyncIterator[None]:
    """Open a link now. While the block lasts and it is wanted, open it again if it closes."""

    async def reopen(link: Link) -> None:
        while True:
            await asyncio.sleep(REOPEN_S)
            if not link.is_open and is_wanted():
                with suppress(MacstackError):
                    link = await open_link(url, new_receiver(), options)

    reopening = asyncio.create_task(reopen(await open_now(url, new_receiver(), options)))
    try:
        yield
    finally:
        reopening.cancel()
