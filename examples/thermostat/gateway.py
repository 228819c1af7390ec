"""The thermostat's gateway. On a real line: python gateway.py /dev/ttyUSB0"""

import asyncio
import logging
import struct
import sys

import macstack

HEATER = 3
TARGET = 20.0  # degrees Celsius


async def main(port: str) -> None:
    async with macstack.hub(port, nodes=3, id=1) as gateway:
        async for reading in gateway:
            (tenths,) = struct.unpack("<h", reading.payload)
            is_cold = tenths / 10 < TARGET
            try:
                await gateway.send(bytes([is_cold]), to=HEATER, wait=True)
            except macstack.MacstackError as error:
                logging.warning("%s", error)  # The next reading brings the next command.


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1]))
