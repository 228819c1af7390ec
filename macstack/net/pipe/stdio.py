"""Standard input and output, for the event loop.

Threads do the reading and writing, so that files work, and so that a slow reader of the output
does not hold up the channel.
"""

import asyncio
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import TypeVar

from macstack.errors import MacstackError
from macstack.text import printable, reason

READ_SIZE = 1 << 16
MAX_KEPT = 16 << 20  # bytes; about an hour of a bus at 115200 baud

T = TypeVar("T")


class Input:
    """Until `forget`, it keeps what has been read, so that it can start again."""

    def __init__(self) -> None:
        self._kept: bytearray | None = bytearray()
        self._unread = bytearray()
        self._ended = False
        self._reading: asyncio.Task[None] | None = None
        self._error: OSError | None = None
        self._changed = asyncio.Event()

    async def read(self, size: int) -> bytes:
        """Up to `size` bytes, and none at the end. A cancelled call loses nothing."""
        while not self._unread and not self._ended:
            if self._error:
                raise MacstackError(f"cannot read standard input: {reason(self._error)}")
            if not self._reading:
                self._reading = asyncio.create_task(self._fill())
            self._changed.clear()
            await self._changed.wait()
        data = bytes(self._unread[:size])
        del self._unread[:size]
        if self._kept is not None:
            self._kept += data
            if len(self._kept) > MAX_KEPT:
                self.forget()
        return data

    def forget(self) -> None:
        self._kept = None

    def rewind(self) -> bool:
        """Start again from the first byte, for the last time. Returns whether that could be."""
        if self._kept is None:
            return False
        self._unread[:0] = self._kept
        self.forget()
        return True

    def end_if_typed(self) -> None:
        """Somebody at a terminal is done when the other end is."""
        if os.isatty(0):
            self._ended = True
            self._changed.set()

    async def _fill(self) -> None:
        try:
            data = await _in_thread(partial(_patiently, os.read, 0, READ_SIZE))
        except OSError as error:
            self._error = error
        else:
            self._unread += data
            self._ended |= not data
        self._reading = None
        self._changed.set()


class Output:
    """`run` writes what is `put`. It tells `on_written` how many pieces each write took."""

    def __init__(self) -> None:
        self.backlog = 0  # bytes
        self.on_written: Callable[[int], None] = lambda pieces: None
        self._pieces: list[bytes] = []
        self._has_pieces = asyncio.Event()
        self._is_drained = asyncio.Event()
        self._is_drained.set()

    def put(self, piece: bytes) -> None:
        self.backlog += len(piece)
        self._pieces.append(piece)
        self._has_pieces.set()
        self._is_drained.clear()

    async def drain(self) -> None:
        await self._is_drained.wait()

    async def run(self) -> None:
        while True:
            await self._has_pieces.wait()
            self._has_pieces.clear()
            pieces = self._pieces
            self._pieces = []
            data = b"".join(pieces)
            try:
                await _in_thread(partial(_write, data))
            except OSError as error:
                raise MacstackError(f"cannot write standard output: {reason(error)}") from None
            self.backlog -= len(data)
            self.on_written(len(pieces))
            if not self._pieces:
                self._is_drained.set()


def _write(data: bytes) -> None:
    if os.isatty(1):
        data = "\n".join(map(printable, data.split(b"\n"))).encode()
    rest = memoryview(data)
    while rest:
        rest = rest[_patiently(os.write, 1, rest) :]


def _patiently(call: Callable[..., T], *args: object) -> T:
    """Whoever shares a standard stream may have made it non-blocking."""
    while True:
        try:
            return call(*args)
        except BlockingIOError:
            time.sleep(0.005)


async def _in_thread(call: Callable[[], T]) -> T:
    """Like asyncio.to_thread, but a call that never returns does not keep the process alive."""
    future: Future[T] = Future()

    def work() -> None:
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(call())
            except OSError as error:
                future.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return await asyncio.wrap_future(future)
