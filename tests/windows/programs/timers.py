"""Prints the shortest of many waits of 2 ms, in a busy event loop of a program that has a link."""

import asyncio
import time

import macstack


async def stay_busy():
    while True:
        await asyncio.sleep(0)


async def main():
    async with macstack.hub("COM5", nodes=2, id=1):
        busy = asyncio.create_task(stay_busy())
        waits = []
        for _ in range(100):
            began = time.perf_counter()
            await asyncio.sleep(0.002)
            waits.append(time.perf_counter() - began)
        busy.cancel()
    print(min(waits))


asyncio.run(main())
