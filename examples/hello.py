import asyncio
import sys

import macstack


async def main(url: str) -> None:
    async with macstack.join(url, id=1) as one, macstack.join(url, id=2) as two:
        await one.send(b"hello", to=2, wait=True)
        async for packet in two:
            print(packet)
            break


asyncio.run(main(sys.argv[1]))
