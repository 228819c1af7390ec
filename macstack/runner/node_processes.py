"""Starts a process for each Python node, and tells the medium of those that end."""

import asyncio
import json
import os
import subprocess
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext

from macstack.errors import MacstackError
from macstack.runner.node_main import Order
from macstack.scenario.scenario import Scenario
from macstack.sim.medium import Medium
from macstack.system import processes
from macstack.text import reason

GRACE = 0.8  # seconds for the fork server to end its nodes and tidy up
EXIT_CHECK = 0.1  # seconds between two looks at the nodes that were not forked

# Seconds that each node may take to start. Without fork, each starts a Python of its own.
_START_UP_FORKED = 0.05
_START_UP_SPAWNED = 2.0

OnExit = Callable[[int, str], None]  # told a node, and how it ended


def can_fork() -> bool:
    return hasattr(os, "fork")


def start_up_time(nodes: int) -> float:
    return nodes * (_START_UP_FORKED if can_fork() else _START_UP_SPAWNED)


def node_processes(
    scenario: Scenario, medium: Medium, urls: dict[int, str], folder: str | None = None
) -> AbstractContextManager[None]:
    """Run a node for each of `urls`. A fork server removes `folder` if this process is killed."""

    def on_exit(node: int, what: str) -> None:
        if not medium.is_closed:
            medium.lose(node, what)

    order = Order(
        protocol=scenario.protocol, seed=scenario.seed, network=scenario.network, baud=scenario.baud
    )
    if not urls:
        return nullcontext()
    if can_fork():
        return _forked(urls, order, folder, on_exit)
    return _spawned(urls, order, on_exit)


@contextmanager
def _forked(
    urls: dict[int, str], order: Order, folder: str | None, on_exit: OnExit
) -> Iterator[None]:
    loop = asyncio.get_running_loop()
    server = processes.spawn_module("macstack.runner.fork_server", stdout=subprocess.PIPE)
    assert server.stdin and server.stdout
    news = server.stdout
    partial_line = b""

    def read_news() -> None:
        nonlocal partial_line
        if data := news.read(4096):
            *lines, partial_line = (partial_line + data).split(b"\n")
        else:
            loop.remove_reader(news)
            lines = [b"%d lost its parent process" % node for node in urls]
        for line in lines:
            node, _, what = line.decode().partition(" ")
            on_exit(int(node), what)

    try:
        loop.add_reader(news, read_news)
        server.stdin.write(json.dumps([urls, order, folder]).encode() + b"\n")
        yield
    finally:
        loop.remove_reader(news)
        processes.stop(server, grace=GRACE)


@contextmanager
def _spawned(urls: dict[int, str], order: Order, on_exit: OnExit) -> Iterator[None]:
    with ExitStack() as stack:
        children = {}
        for node, url in urls.items():
            children[node] = _spawn_node(node, url, order)
            stack.callback(processes.stop, children[node])
        stack.callback(asyncio.create_task(_watch(children, on_exit)).cancel)
        yield


def _spawn_node(node: int, url: str, order: Order) -> processes.Child:
    arguments = [str(os.getpid()), str(node), url, json.dumps(order)]
    try:
        return processes.spawn_module("macstack.runner.node_main", *arguments)
    except OSError as error:
        raise MacstackError(f"cannot start node {node}: {reason(error)}") from None


async def _watch(children: dict[int, processes.Child], on_exit: OnExit) -> None:
    while children:
        await asyncio.sleep(EXIT_CHECK)
        for node, child in list(children.items()):
            if child.poll() is not None:
                del children[node]
                on_exit(node, processes.how_it_ended(child.returncode))
