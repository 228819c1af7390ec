"""Goodput and delay through three Direwolf modems at 9600 bit/s. It runs inside their rig:

python examples/direwolf/rig.py python -m tools.benchmark.radio
"""

import asyncio
import random
import time
from statistics import fmean

import macstack

MODEM = "kiss:tcp://127.0.0.1:800{}"
SIZES = (16, 64, 256)  # of a packet, which is also the hub's mtu
PACKETS = 64
RARE_PACKETS = 20


async def goodput(node: macstack.Endpoint, to: int) -> float:
    """Bytes a second."""
    start = time.perf_counter()
    for _ in range(PACKETS):
        await node.send(bytes(node.max_payload), to=to)
    await node.flush()
    return PACKETS * node.max_payload / (time.perf_counter() - start)


async def delay(node: macstack.Endpoint, to: int) -> float:
    """Seconds until a packet is confirmed, on a network that is otherwise idle."""
    chance = random.Random(1)
    delays = []
    for _ in range(RARE_PACKETS):
        await asyncio.sleep(chance.uniform(0, 2))
        start = time.perf_counter()
        await node.send(bytes(node.max_payload), to=to, wait=True)
        delays.append(time.perf_counter() - start)
    return fmean(delays)


async def measure(size: int) -> None:
    async with (
        macstack.hub(MODEM.format(1), nodes=3, id=1, protocol="cima-group", mtu=size),
        macstack.join(MODEM.format(2), id=2) as two,
        macstack.join(MODEM.format(3), id=3) as three,
    ):
        for node in (two, three):  # The hub then knows both.
            await node.send(bytes(size), to=1, wait=True)
        to_hub = await goodput(two, to=1)
        to_node = await goodput(two, to=3)
        rare = await delay(two, to=1)
    print(f"| {size} | {to_hub:.0f} | {to_node:.0f} | {rare:.2f} s |", flush=True)


if __name__ == "__main__":
    print("| bytes in a packet | bytes a second to the hub | to a node | a rare packet's delay |")
    for size in SIZES:
        asyncio.run(measure(size))
