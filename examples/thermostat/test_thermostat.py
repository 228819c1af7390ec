"""The gateway and both sketches, unchanged, in virtual time. Run: pytest examples/thermostat"""

import asyncio
from pathlib import Path

import gateway

from firmware_sim import build

HERE = Path(__file__).parent
WINDOW, RELAY = 4, 7


def volts(celsius):
    return 0.5 + celsius / 100


async def until(condition):
    async with asyncio.timeout(2):
        while not condition():
            await asyncio.sleep(0.0001)


async def test_the_heater_follows_the_room_through_a_lost_ack_and_a_reset(simulation, caplog):
    thermometer = simulation.device(build("uno", sketch=HERE / "Thermometer"))
    heater = simulation.device(build("uno", sketch=HERE / "Heater"))
    thermometer.set_analog(0, volts(17))
    program = asyncio.create_task(gateway.main(simulation.port()))

    def commands():
        return [frame for frame in simulation.frames if frame.kind == "Data" and frame.dst == 3]

    def is_heaters_ack(frame):
        return frame.kind == "Ack" and frame.port is heater

    # The heater's first Ack is lost, so the gateway sends that command again.
    simulation.drop(is_heaters_ack)
    await until(lambda: heater.pin(RELAY) and len(commands()) == 2)
    first, second = commands()
    assert first.seq == second.seq

    # The heater is reset between a command and the end of its Ack.
    await asyncio.sleep(0.5)
    await until(lambda: is_heaters_ack(simulation.frames[-1]))
    heater.reset()
    assert not heater.pin(RELAY)
    await until(lambda: heater.pin(RELAY))
    assert "node 3" in caplog.text  # The gateway was told that it could not be sure.

    heater.set_pin(WINDOW, True)
    await until(lambda: not heater.pin(RELAY))
    heater.set_pin(WINDOW, False)
    await until(lambda: heater.pin(RELAY))

    thermometer.set_analog(0, volts(23))
    await until(lambda: not heater.pin(RELAY))
    assert not program.done()
