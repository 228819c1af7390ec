"""Firmware on a simulation's clock."""

import asyncio
import os
import shutil
import struct
import subprocess
import sys
from contextlib import ExitStack
from itertools import pairwise

import psutil
import pytest

import macstack
from firmware_sim import Image, build
from macstack import InputError, MacstackError, Packet, Simulation
from tests.support import ROOT

needs_uno = pytest.mark.needs("cc", "arduino-builder", "avr-gcc")

# It sends each change of its inputs with the time, and crashes if it is told to.
PROBE = """
#include <Macstack.h>
#include <avr/sleep.h>
MacstackNode node(Serial);
volatile uint8_t edges;

void obey(const MacstackPacket &packet) {
  if (packet.payload[0] == 'c')
    ((void (*)())0x3FFF)();
  digitalWrite(13, packet.payload[0] == '1');
}

void setup() {
  pinMode(13, OUTPUT);
  pinMode(4, INPUT_PULLUP);
  attachInterrupt(digitalPinToInterrupt(3), [] { edges++; }, RISING);
  Serial.begin(115200);
  node.onPacket(obey);
  node.begin(2);
}

void loop() {
  struct { uint32_t ms; uint16_t analog; uint8_t pin, edges; } state = {
      millis(), (uint16_t)analogRead(A1), (uint8_t)digitalRead(4), edges};
  node.send(1, &state, sizeof state);
  node.wait(100);
  sleep_mode();
}
"""


@pytest.fixture(scope="module")
def probe(tmp_path_factory):
    sketch = tmp_path_factory.mktemp("probe") / "Probe.ino"
    sketch.write_text(PROBE)
    return build("uno", sketch=sketch)


def host(**defines):
    return build("host", defines={"NODE_ID": 2, **defines})


async def fresh_state(simulation):
    """The milliseconds, the analog reading, the pin and the edges, once its queue is empty."""
    await asyncio.sleep(0.25)
    latest = [frame for frame in simulation.frames if frame.kind == "Data" and frame.src == 2][-1]
    return struct.unpack("<IHBB", latest.payload)


@pytest.mark.needs("cc")
@pytest.mark.parametrize(
    "defines", [{}, pytest.param({"MACSTACK_RADIO": 1}, marks=pytest.mark.macstack(link="radio"))]
)
async def test_the_host_node_answers_and_has_a_new_boot_id_after_a_reset(simulation, net, defines):
    board = simulation.device(host(**defines))
    async with net.hub(nodes=2, guard="1ms") as one:
        for _ in range(2):
            await one.send(b"ping", to=2, wait=True)
            assert await anext(one) == Packet(2, 1, b"pong")
            await asyncio.sleep(0.1)
            board.reset()
            await asyncio.sleep(3)
    assert len({data.boot for data in net.frames("Data") if data.port is board}) == 2
    pauses = [b.time - a.time for a, b in pairwise(simulation.frames) if b.port is board]
    assert min(pauses) > 0.002  # a frame, and the guard


@needs_uno
async def test_an_unos_clock_and_pins(simulation, net, probe):
    await asyncio.sleep(100)
    board = simulation.device(probe)
    async with net.hub(nodes=2) as one:
        assert (await fresh_state(simulation))[1:] == (0, 1, 0)
        board.set_analog(1, 2.5)
        board.set_pin(4, False)
        board.set_pin(3, True)
        assert (await fresh_state(simulation))[1:] == (511, 0, 1)
        milliseconds, *_ = await fresh_state(simulation)
        assert net.frames("Data")[-1].time - 100 == pytest.approx(milliseconds / 1000, abs=0.01)

        await one.send(b"1", to=2, wait=True)
        await asyncio.sleep(0.002)
        assert board.pin(13) and not board.pin(12)
        board.reset()
        await asyncio.sleep(1)
        milliseconds, *inputs, _ = await fresh_state(simulation)
        assert not board.pin(13) and inputs == [511, 0] and 1100 < milliseconds < 1250


@needs_uno
def test_a_sketch_that_crashes_or_has_another_baud_rate_is_named(probe):
    async def crash_it():
        async with macstack.hub(simulation.port(), nodes=2, id=1) as one:
            await one.send(b"c", to=2)
            await asyncio.sleep(1)

    with Simulation() as simulation:
        simulation.device(probe)
        with pytest.raises(MacstackError, match=r"simulated board 0, at 0\.\d+ s: .* has crashed"):
            simulation.run(crash_it())
    with Simulation(baud=9600) as simulation:
        simulation.device(probe)
        with pytest.raises(MacstackError, match="at about 117647 baud, and the line has 9600"):
            simulation.run(asyncio.sleep(0.1))


@needs_uno
def test_what_does_not_fit_is_refused_and_leaves_no_process(probe, tmp_path):
    before = set(psutil.Process().children())
    with Simulation() as line, Simulation(link="radio") as radios:
        mistakes = {
            "only in real time": lambda: line.device(Image(tmp_path, hex=tmp_path)),
            "has no radio": lambda: radios.device(probe),
            "MACSTACK_RADIO": lambda: radios.device(host()),
            "has no pins": lambda: line.device(host()).pin(13),
            "0 to 19, and no 20": lambda: line.device(probe).set_pin(20, True),
            "0 to 5 volts": lambda: line.device(probe).set_analog(0, 512),
        }
        for words, mistake in mistakes.items():
            with pytest.raises(InputError, match=words):
                mistake()
    assert set(psutil.Process().children()) == before


@needs_uno
def test_the_thermostat_gives_one_capture_while_both_cores_are_busy(cli, tmp_path):
    """MACSTACK_REPEATS=20 is the long form."""
    repeats = int(os.environ.get("MACSTACK_REPEATS", 2))
    shutil.copytree(ROOT / "examples/thermostat", tmp_path, dirs_exist_ok=True)
    captures = set()
    with ExitStack() as stack:
        for _ in range(2):
            spinner = subprocess.Popen([sys.executable, "-c", "while True: pass"])
            stack.enter_context(spinner)
            stack.callback(spinner.kill)
        for _ in range(repeats):
            argv = [sys.executable, "-m", "pytest", "-p", "macstack", "--basetemp=temp"]
            env = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
            assert "1 passed" in cli.spawn(argv, env=env).finish()
            [capture] = (tmp_path / "temp").glob("*0/simulation.pcapng")
            captures.add(capture.read_bytes())
    assert len(captures) == 1
    assert "[repeat]" in cli(f"decode {capture}").stdout
