"""From a URL to a link. Each scheme is a module with an `open_link`, loaded at its first use.

A URL with no scheme of ours is a serial port, or one of pyserial's URLs.
"""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from importlib import import_module
from types import ModuleType

from macstack.core.machine import DEFAULT_BAUD
from macstack.errors import InputError
from macstack.net.event_loop import sharpen_loop_clock
from macstack.net.links.link import Address, Link, LinkDown, Receiver, SerialOptions, TurnedAway

log = logging.getLogger("macstack")

SOCKETS = ("tcp", "unix")  # these modules also have `listen` and `is_private`
_MODULES = {"tcp": "tcp", "unix": "unix", "kiss": "kiss", "socket": "serial_server"}  # by scheme
REOPEN_S = 0.1  # between attempts to open a link


def scheme_of(url: str) -> str:
    if url.lower().startswith("kiss:"):
        return "kiss"
    scheme, separator, _ = url.partition("://")
    return scheme.lower() if separator else ""


def module_for(url: str) -> ModuleType:
    return import_module(f"{__name__}.{_MODULES.get(scheme_of(url), 'serial_port')}")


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


async def open_when_there(
    url: Address, new_receiver: Callable[[], Receiver], options: SerialOptions, was_open: bool
) -> Link:
    """It says once why it waits. A port that is missing is mistyped, unless it was open before."""
    told = set()
    while True:
        try:
            return await open_link(url, new_receiver(), options)
        except (LinkDown, InputError) as error:
            if isinstance(error, InputError) and not was_open:
                raise
            if type(error) not in told:
                told.add(type(error))
                what = f"the channel at {url}" if is_socket(url) else url
                level = logging.WARNING if isinstance(error, TurnedAway) else logging.INFO
                log.log(level, "waiting for %s (%s)", what, error)
        await asyncio.sleep(REOPEN_S)


@asynccontextmanager
async def kept_open(
    url: Address,
    new_receiver: Callable[[], Receiver],
    options: SerialOptions,
    is_wanted: Callable[[], bool],
    waits: bool = False,
) -> AsyncIterator[None]:
    """Open a link now, or with `waits` once its other end is there.

    While the block lasts and it is wanted, open it again if it closes.
    """

    async def reopen(link: Link) -> None:
        while True:
            await asyncio.sleep(REOPEN_S)
            if not link.is_open and is_wanted():
                link = await open_when_there(url, new_receiver, options, was_open=True)

    if waits:
        link = await open_when_there(url, new_receiver, options, was_open=False)
    else:
        link = await open_now(url, new_receiver(), options)
    reopening = asyncio.create_task(reopen(link))
    try:
        yield
    finally:
        reopening.cancel()
