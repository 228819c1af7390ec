"""cima-group in the C node: its switch, its networks, and what `conform` catches."""

import shutil
from itertools import islice

import pytest

from firmware_sim import Device, build
from macstack import Bench, Scenario
from macstack.firmware.toolchain import ASSERTIONS, MAX_PAYLOAD, SOURCES
from macstack.lockstep import frames as wire
from macstack.sim.network import Mode
from macstack.testing.checks import checks
from macstack.testing.conform import Subject, conform
from tests.firmware.scripted import compile_scripted, scripted_node
from tests.simulated_time import Run, c_core
from tests.support import read_trace

pytestmark = pytest.mark.needs("cc")

WITH_GROUP = "-DMACSTACK_CIMA_GROUP=1"
EVERY_FAULT = [
    "mishear:rate=0.004",
    "erase:rate=0.05",
    "lost-beacon:rate=0.002,slots=20",
    "lost-beacon:node=2,slot=280,slots=70",
    "bit-error:rate=0.0001",
    "jam:slot=250,slots=9",
    "reboot:rate=0.002",
    "join:node=3,slot=40",
    "leave:node=2,slot=150,slots=50",
]
NETWORKS = {
    "light": {"nodes": 32, "load": 0.1},
    "heavy": {"nodes": 7, "load": 0.95},
    "saturated": {"nodes": 5, "rates": [1, 1, 0.05, 0.02, 0.02]},
    "light, with faults": {"nodes": 3, "load": 0.2, "faults": EVERY_FAULT},
    "heavy, with faults": {"nodes": 13, "load": 0.8, "faults": EVERY_FAULT},
    "saturated, with faults": {"nodes": 4, "rates": [0.1, 1, 1, 0.1], "faults": EVERY_FAULT},
}


def play(scenario):
    with Bench(scenario) as bench:
        bench.step(400)
        return bench.trace, [node.received for node in bench.report().nodes]


@pytest.mark.needs("arm-none-eabi-gcc", "qemu-system-arm")
@pytest.mark.parametrize("network", NETWORKS)
def test_a_mixed_network_has_the_trace_of_a_python_one(network):
    settings = {"protocol": "cima-group", **NETWORKS[network]}
    mixed = Scenario(firmware={2: "host", 3: "qemu"}, **settings)
    assert play(mixed) == play(Scenario(**settings))


def test_a_mixed_bus_has_the_trace_of_a_python_one(tmp_path):
    faults = ["reboot:node=2,slot=60", "jam:slot=120,slots=6"]
    scenario = Scenario(
        link="bus", protocol="cima-group", nodes=5, slots=260, load=0.6, faults=faults
    )
    firmware = {2: c_core(tmp_path, 2, WITH_GROUP, ASSERTIONS)}
    report = Run(scenario, firmware=firmware).play(trace=tmp_path / "m.csv")
    Run(scenario).play(trace=tmp_path / "p.csv")
    assert read_trace(tmp_path / "m.csv") == read_trace(tmp_path / "p.csv")
    assert report.collisions > 10 and report.nodes[1].delivered > 5


def test_a_link_refuses_a_device_without_it_and_names_the_switch(cli):
    with Device(build("host", defines={"MACSTACK_CIMA_GROUP": 0})) as device:
        done = cli(f"conform {device.port} --protocol cima-group", status=1)
    assert "MACSTACK_CIMA_GROUP=1" in done.stdout


def test_on_a_bus_a_device_without_it_is_silent_and_names_the_switch(tmp_path):
    with scripted_node(compile_scripted(tmp_path)) as node:
        node.init(1, 5)
        node.send(2, b"mine")
        assert node.hear(wire.Beacon(0, 2, 8, Mode.BUS, 256, 0, 0, 0, 0, bytes(8))) == []
    assert "MACSTACK_CIMA_GROUP" in node.transcript[-1]


def test_the_switch_is_0_or_1(cli):
    done = cli("firmware build -D MACSTACK_CIMA_GROUP=2", status=1)
    assert "MACSTACK_CIMA_GROUP must be 0 or 1" in done.stderr


def test_it_conforms(cli):
    with Device(build("host")) as device:
        done = cli(f"conform {device.port} --protocol cima-group")
    assert "12 of 12 checks passed" in done.stdout


# For each step of the rule: a piece of macstack_group.c, a wrong piece, and the check that fails.
BREAKAGES = {
    "turn limit": ("served >= TURN_LIMIT", "served > TURN_LIMIT", "saturation"),
    "size from the rate": ("FULL_RATE * group->nodes", "FULL_RATE * 5", "halving"),
    "size from the ages": ("youngest_age = 1", "youngest_age = 2", "saturation"),
    "halving": ("size /= 2", "size -= group->size / 2", "halving"),
    "idle shortcut": ("was_idle && rest > 1", "was_idle && rest > 1024", "halving"),
    "carried": ("served = group->carried", "served = 0", "interrupted turns"),
    "carried for": ("carried_for -= group->size", "carried_for -= 0", "interrupted turns"),
    "recovery": ("(slot % group", "((slot + 1) % group", "recovery"),
    "count for recovery": ("resets_after = 2", "resets_after = 3", "recovery"),
    "clearing that count": ("!group->last_collided || is_recovering", "true", "recovery"),
}


@pytest.mark.parametrize("step", BREAKAGES)
def test_conform_catches_a_broken_step(tmp_path, monkeypatch, step):
    for folder in ("core", "ports"):
        shutil.copytree(SOURCES / folder, tmp_path / folder)
    good, bad, check = BREAKAGES[step]
    path = tmp_path / "core/macstack_group.c"
    source = path.read_text()
    assert source.count(good) == 1
    path.write_text(source.replace(good, bad))
    base = Scenario(protocol="cima-group", load=0)
    # The other checks would only take time.
    chosen = [each for each in checks(base, 2, MAX_PAYLOAD) if each.name == check]
    monkeypatch.setattr("macstack.testing.conform.checks", lambda *_: chosen)
    with Device(build("host", sources=tmp_path)) as device:
        joining, verdict = islice(conform(Subject(device.port, 2, base, "50ms", None)), 2)
    assert joining.passed and not verdict.passed
    assert verdict.check == check and verdict.detail.startswith("slot ")
