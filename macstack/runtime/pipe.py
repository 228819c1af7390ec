"""A node as a pipe: standard input goes to one node, and what arrives to standard output.

An empty packet marks the end of the input. Threads do the reading and writing, so that files
work, and so that a slow reader of the output does not hold up the channel.
"""

import asyncio
import os
import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from math import inf
from typing import TypeVar

from macstack.errors import InputError, MacstackError
from macstack.runtime.endpoint import Endpoint
from macstack.runtime.node import NodeDriver, log
from macstack.text import count, printable

BUFFER = 65_536  # packets that wait for standard output: up to 94 MiB
CHECK_EVERY = 1.0  # seconds between asking whether the other node is still there
GRACE = 2.0  # seconds for which it may be missing, as after a restart of the channel

T = TypeVar("T")


async def run_pipe(driver: NodeDriver, to: int) -> None:
    async with Endpoint(driver, queue=64, buffer=BUFFER)._running() as node:
        if to > node.nodes:
            raise InputError(f"there is no node {to} in a network of {node.nodes}")
        if not await driver.finds(to, patience=1):
            log.info("waiting for node %d", to)
            if not await driver.finds(to, patience=inf):
                raise MacstackError("the channel has ended its run")
        sending = asyncio.create_task(_send_input(driver, node, to))
        receiving = asyncio.create_task(_write_output(node, to))
        pending = {sending, receiving}
        try:
            while pending:
                done, pending = await asyncio.wait(
                    pending, timeout=CHECK_EVERY, return_when=asyncio.FIRST_COMPLETED
                )
                for task in done:
                    task.result()
                if pending == {sending} and os.isatty(0):  # the other end has hung up on a typist
                    if not driver.node.finished:
                        await node.send(b"", to)
                    return
                if done or await driver.finds(to, GRACE):
                    continue
                # What it sent before it left may still be on its way to the output.
                if not node._packets and not all(task.done() for task in pending):
                    raise _gone(driver, to)
        finally:
            sending.cancel()
            receiving.cancel()
            await asyncio.gather(sending, receiving, return_exceptions=True)


def _gone(driver: NodeDriver, peer: int) -> MacstackError:
    who = "the channel ended its run" if driver.node.finished else f"node {peer} left"
    return MacstackError(f"{who} before the transfer was complete")


async def _send_input(driver: NodeDriver, node: Endpoint, to: int) -> None:
    while data := await _in_thread(lambda: os.read(0, 32 * node.max_payload)):
        for start in range(0, len(data), node.max_payload):
            await node.send(data[start : start + node.max_payload], to)
    # The end is marked only if all went well, so that the other node fails too if not.
    await node.flush()
    if not await driver.finds(to, GRACE):
        raise _gone(driver, to)
    await node.send(b"", to)


async def _write_output(node: Endpoint, peer: int) -> None:
    began = False
    async for packet in node:
        if node.dropped:
            raise MacstackError(
                f"standard output is too slow: {count(node.dropped, 'packet')} lost"
            )
        if packet.src == peer and not packet.payload:
            return
        began |= packet.src == peer
        await _in_thread(partial(_write, packet.payload))
    if began:
        raise MacstackError(f"the channel ended its run before node {peer}'s input had ended")


def _write(data: bytes) -> None:
    if os.isatty(1):
        data = "\n".join(map(printable, data.split(b"\n"))).encode()
    while data:
        data = data[os.write(1, data) :]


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
