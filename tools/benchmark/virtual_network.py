"""Prints the slots that a network in virtual time makes in a second of a core, or its memory.

    virtual_network.py simulation|rig|memory NODES idle|busy SLOTS

`rig` is the private test rig of release 1.1.0, and needs that release's checkout on the path.
On a busy line, every node sends to the hub's own node as fast as it can.
"""

import asyncio
import os
import sys
import time
from collections.abc import Callable
from typing import Any

import psutil

import macstack

WARM_UP_S = 1.0
LOOK_EVERY_S = 0.1


async def _node(joining: Any, is_busy: bool) -> None:
    async with joining as node:
        while is_busy:
            await node.send(bytes(16), to=1)
        await asyncio.Event().wait()


async def _read(gateway: macstack.Endpoint) -> None:
    async for _ in gateway:
        pass


class _Network:
    """`port` gives a node's port, and `latest_slot` the 16 bits in the latest beacon."""

    def __init__(self, port: Callable[[int], Any], latest_slot: Callable[[], int]) -> None:
        self.port = port
        self.slots = 0
        self._latest_slot = latest_slot

    async def run(self, slots: int) -> None:
        end = self.slots + slots
        while self.slots < end:
            before = self._latest_slot()
            await asyncio.sleep(LOOK_EVERY_S)
            self.slots += (self._latest_slot() - before) % 2**16


async def _measure(network: _Network, what: str, nodes: int, is_busy: bool, slots: int) -> None:
    joining = [macstack.join(network.port(id), id) for id in range(2, nodes + 1)]
    tasks = [asyncio.create_task(_node(each, is_busy)) for each in joining]
    async with macstack.hub(network.port(0), nodes=nodes, id=1) as hub:
        tasks.append(asyncio.create_task(_read(hub)))
        await asyncio.sleep(WARM_UP_S)
        if what == "memory":
            for part in (slots // 5, slots - (slots // 5)):
                await network.run(part)
                print(psutil.Process().memory_info().rss, flush=True)
        else:
            began = time.process_time()
            await network.run(slots)
            print(network.slots / (time.process_time() - began), flush=True)
        os._exit(0)  # The busy nodes would take long to end.


def main() -> None:
    what, nodes, load, slots = sys.argv[1:]
    settings = (what, int(nodes), load == "busy", int(slots))
    if what == "rig":
        from tests.hub.rig import Net, simulated

        net = Net(ports=int(nodes) + 1)

        def latest_on_rig() -> int:
            sent = (frame for *_, frame in reversed(net.sent))
            return int(next(frame.slot for frame in sent if type(frame).__name__ == "Beacon"))

        simulated(_measure)(_Network(net.url, latest_on_rig), *settings)
        return
    simulation = macstack.Simulation()

    def latest_slot() -> int:
        sent = reversed(simulation.frames)
        return int(next(frame.slot for frame in sent if frame.kind == "Beacon"))

    simulation.run(_measure(_Network(lambda id: simulation.port(), latest_slot), *settings))


main()
