"""The programs on the line in the RS-485 benchmark. They use only the public API.

Each is a process. The receiver prints what it has measured, and ends.
"""

import argparse
import asyncio
import json
import random
import struct
import time
from statistics import fmean

import macstack

WARM_UP = 3.0  # seconds after every sender has been heard
_STAMP = struct.Struct("<d")  # when the packet was handed to its node


async def send(node: macstack.Endpoint, to: int, size: int, rate: float) -> None:
    """`rate` is packets a second, at random times. With 0 the node always has one."""
    chance = random.Random(node.id)
    while True:
        if rate:
            await asyncio.sleep(chance.expovariate(rate))
        await node.send(_STAMP.pack(time.perf_counter()).ljust(size, b"."), to=to)


async def receive(node: macstack.Endpoint, senders: int, seconds: float) -> None:
    heard: set[int] = set()
    while len(heard) < senders:
        heard.add((await anext(node)).src)
    start = time.perf_counter() + WARM_UP
    waits = []
    async for packet in node:
        now = time.perf_counter()
        if now >= start + seconds:
            break
        if now >= start:
            (sent,) = _STAMP.unpack_from(packet.payload)
            waits.append(now - sent)
    print(json.dumps({"rate": len(waits) / seconds, "wait": fmean(waits)}), flush=True)


async def main(args: argparse.Namespace) -> None:
    if args.nodes:
        joining = macstack.hub(args.port, args.nodes, args.id, protocol=args.protocol)
    else:
        joining = macstack.join(args.port, args.id)
    async with joining as node:
        if args.to:
            await send(node, args.to, args.size, args.rate)
        elif args.seconds:
            await receive(node, args.senders, args.seconds)
        await asyncio.Event().wait()


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("port")
    parser.add_argument("id", type=int)
    parser.add_argument("--nodes", type=int, help="be the hub")
    parser.add_argument("--protocol", default="cima")
    parser.add_argument("--to", type=int, help="send")
    parser.add_argument("--size", type=int, default=16)
    parser.add_argument("--rate", type=float, default=0)
    parser.add_argument("--seconds", type=float, help="receive")
    parser.add_argument("--senders", type=int, default=1)
    asyncio.run(main(parser.parse_args()))
