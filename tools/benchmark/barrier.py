"""The baseline: N asyncio processes on Unix sockets, each echoing 7 bytes in every slot."""

import asyncio
import os
import socket
import sys
import time
from collections.abc import Callable
from typing import cast

MESSAGE = bytes(7)


class End(asyncio.BufferedProtocol):
    def __init__(self, on_message: Callable[["End"], None], done: "asyncio.Future[None]") -> None:
        self._on_message, self._done = on_message, done
        self._buffer = memoryview(bytearray(64))

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.write = cast(asyncio.Transport, transport).write

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        self._on_message(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self._done.cancel()


async def echo(sock: socket.socket) -> None:
    loop = asyncio.get_running_loop()
    done = loop.create_future()
    await loop.create_unix_connection(lambda: End(lambda end: end.write(MESSAGE), done), sock=sock)
    await asyncio.wait([done])


async def conduct(socks: list[socket.socket], slots: int) -> float:
    loop = asyncio.get_running_loop()
    done, answers, began = loop.create_future(), 0, 0.0

    def on_answer(_: End) -> None:
        nonlocal answers, began
        answers += 1
        slot, partial = divmod(answers, len(ends))
        if partial:
            return
        if slot == 1:  # the first slot waits for start-up
            began = time.perf_counter()
        if slot > slots:
            done.set_result(None)
        else:
            open_slot()

    def open_slot() -> None:
        for end in ends:
            end.write(MESSAGE)

    ends = [End(on_answer, done) for _ in socks]
    for end, sock in zip(ends, socks, strict=True):
        await loop.create_unix_connection(lambda end=end: end, sock=sock)  # type: ignore[misc]
    open_slot()
    await done
    return slots / (time.perf_counter() - began)


def main(nodes: int, slots: int) -> None:
    socks: list[socket.socket] = []
    for _ in range(nodes):
        near, far = socket.socketpair()
        socks.append(near)
        if not os.fork():
            for sock in socks:
                sock.close()
            asyncio.run(echo(far))
            os._exit(0)
        far.close()
    print(asyncio.run(conduct(socks, slots)))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
