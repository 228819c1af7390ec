"""Whole networks of wire 1 on a shared line."""

import random

import pytest

from macstack import Scenario
from macstack.capture.reader import Capture
from macstack.capture.records import Kind
from macstack.core.frames import Damaged
from macstack.firmware.toolchain import ASSERTIONS
from macstack.lockstep.codec import unpack
from macstack.sim.watcher import Mark
from tests.simulated_time import Run, c_core


@pytest.mark.needs("cc", "arm-none-eabi-gcc", "qemu-system-arm")
@pytest.mark.parametrize("flags", ["--firmware 2=host", "--firmware 2=qemu --echo --guard 300us"])
def test_four_nodes_deliver_everything_at_load_0_7(cli, tmp_path, flags):
    draw = random.Random(1)
    rows = [
        f"{slot},{node}\n" for slot in range(200) for node in range(1, 5) if draw.random() < 0.175
    ]
    (tmp_path / "a.csv").write_text("slot,node\n" + "".join(rows))
    report = cli.report(f"run --link bus --slot-time 25ms --arrivals a.csv {flags}")
    assert report["delivered"] == report["arrived"] == len(rows)
    assert report["duplicates"] == 0
    assert sum(node["received"] for node in report["nodes"]) == len(rows)


@pytest.mark.needs("cc")
@pytest.mark.parametrize("language", ["Python", "C"])
def test_a_reboot_heals_through_garbled_bytes(tmp_path, language):
    scenario = Scenario(link="bus", slots=260, load=0.7, faults=["reboot:node=2,slot=60"])
    firmware = {2: c_core(tmp_path, 2, ASSERTIONS)} if language == "C" else {}
    report = Run(scenario, firmware=firmware).play(capture=tmp_path / "c.pcapng")
    frames = [r for r in Capture(str(tmp_path / "c.pcapng")) if r.kind == Kind.FRAME]
    garbled = {record.slot for record in frames if type(unpack(record.body)) is Damaged}
    assert report.collisions == len(garbled) == 2 and min(garbled) >= 60
    late = [record for record in frames if record.mark == Mark.SUCCESS and record.slot > 200]
    assert {record.node for record in late} == {1, 2, 3, 4}
    assert report.queued < 20 and report.duplicates == report.missed == 0
