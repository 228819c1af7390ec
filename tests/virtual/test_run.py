"""`run --virtual-time`: its faults, its outputs, and steering it."""

import json
import re
import shutil
from dataclasses import replace

import pytest

import macstack
from macstack import InputError, Scenario
from tests.support import ROOT, read_trace, wait_for

RUN = "run --link rs485 --virtual-time"
OUTPUTS = "--trace t.csv --packets p.csv --capture c.pcapng"


def outputs_in(folder):
    return [(folder / name).read_bytes() for name in ("t.csv", "p.csv", "c.pcapng")]


@pytest.mark.parametrize("link", ["rs485", "radio"])
def test_a_noisy_run_repeats_and_gets_a_full_verdict(cli, tmp_path, link):
    run = f"run --link {link} --virtual-time --protocol cima-group --load 0.4 --noise 0.0002"
    report = cli.report(f"{run} --slots 400 {OUTPUTS}")
    first = outputs_in(tmp_path)
    assert report["truth"]["collisions"] + report["truth"]["lost_frames"] > 3
    assert "OK: no send out of turn was seen in the 400 slots" in cli("verify c.pcapng").stdout
    again = cli.report(f"{run} --slots 400 {OUTPUTS}")
    assert outputs_in(tmp_path) == first and again["virtual_seconds"] == report["virtual_seconds"]


async def test_verify_names_a_sender_out_of_turn_whose_frame_was_garbled(cli, tmp_path):
    faults = ["reboot:node=2,slot=100"]
    scenario = Scenario(link="rs485", virtual_time=True, load=0.95, slots=200, faults=faults)
    report = await macstack.run(scenario, capture=tmp_path / "c.pcapng")
    assert report.truth.collisions
    slot = re.search(
        r"FAILED in slot (\d+): node 2 sent out", cli("verify c.pcapng", status=1).stdout
    )[1]
    assert re.search(rf" {slot}  data +2 > .*collided", cli("decode c.pcapng").stdout)


async def test_virtual_seconds_are_those_of_the_slots():
    scenario = Scenario(link="rs485", virtual_time=True, load=0, nodes=2, slots=101, slot_time="1s")
    assert (await macstack.run(scenario)).virtual_seconds == pytest.approx(100, abs=0.5)
    assert (await macstack.run(Scenario(link="memory", slots=5))).virtual_seconds is None


@pytest.mark.parametrize("link", ["rs485", "radio"])
@pytest.mark.parametrize(
    "fault",
    [
        "mishear:node=2,slot=100,slots=10",
        "lost-beacon:node=2,slot=100,slots=20",
        "bit-error:node=2,slot=100,slots=20",
        "leave:node=2,slot=100,slots=20",
        "join:node=2,slot=120",
    ],
)
async def test_a_fault_at_one_node_acts_and_heals(link, fault, tmp_path):
    clean = Scenario(link=link, virtual_time=True, load=0.6, slots=400)
    await macstack.run(clean, trace=tmp_path / "clean.csv")
    report = await macstack.run(replace(clean, faults=[fault]), trace=tmp_path / "t.csv")
    trace = read_trace(tmp_path / "t.csv")
    assert trace != read_trace(tmp_path / "clean.csv")
    if "mishear" not in fault:
        senders = {sender for _, _, sender in trace[100:120]}
        assert 2 not in senders and senders & {3, 4}
    assert {sender for _, _, sender in trace[300:]} == {None, 1, 2, 3, 4}
    assert report.queued < 12 and not report.duplicates and not report.failures
    assert (report.nodes[1].damaged >= 15) == ("bit-error" in fault)


async def test_a_node_that_has_left_for_good_is_no_failure():
    faults = ["leave:node=2,slot=50"]
    report = await macstack.run(Scenario(link="rs485", virtual_time=True, slots=200, faults=faults))
    assert report.nodes[1].state == "away" and not report.failures


def test_sensors_send_by_the_clock_and_need_no_offers_on_the_line(cli):
    flags = "--nodes 5 --interval 200ms --protocol cima-group --slots 2000 --capture c.pcapng"
    report = cli.report(f"{RUN} {flags}")
    gateway, *sensors = report["nodes"]
    expected = pytest.approx(report["virtual_seconds"] / 0.2, abs=1)
    assert [sensor["arrived"] for sensor in sensors] == 4 * [expected]
    assert gateway["received"] == report["delivered"] and 4 < report["p50_delay_ms"] < 7
    assert "offer" not in cli("decode c.pcapng").stdout


@pytest.mark.needs("cc", "arduino-builder", "avr-gcc")
def test_a_scenario_file_names_a_sketch_beside_it(cli, tmp_path):
    shutil.copytree(ROOT / "examples/thermostat/Thermometer", tmp_path / "mine/Thermometer")
    text = 'link = "rs485"\nvirtual_time = true\n[firmware]\n2 = "Thermometer/Thermometer.ino"\n'
    (tmp_path / "mine/line.toml").write_text(text)
    report = cli.report("run mine/line.toml --nodes 3 --load 0.2 --slots 150")
    assert report["nodes"][1]["delivered"] >= 3 and report["nodes"][1]["received"]
    assert not report["warnings"] and not report["dropped"]


def test_a_protocol_that_raises_is_blamed_in_one_line(cli, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import macstack\n"
        "class Mine(macstack.Protocol):\n"
        "    def sends(self, slot, queued):\n"
        "        return 1 / (slot - 20) > 0\n"
        "    def hear(self, slot, feedback): pass\n"
    )
    assert "line 4: ZeroDivisionError" in cli(f"{RUN} --protocol mine:Mine", status=1).stdout


def test_pauses_and_steps_change_nothing(cli, tmp_path):
    run = f"{RUN} --slots 300 --noise 0.0002 --load 0.5 {OUTPUTS}"
    cli(run)
    unsteered = outputs_in(tmp_path)
    steered = cli.start(f"{run} --paused")
    steered.says("paused")

    def status():
        return json.loads(cli("ctl status --json").stdout)

    wait_for(lambda: status()["state"] == "paused")
    cli("ctl step 7")
    assert [status()[key] for key in ("clock", "state", "slot")] == ["virtual time", "paused", 7]
    cli("ctl speed 1000")
    assert status()["speed"] == 1000
    cli.refuses("ctl speed 0", "from 0.1 to 1,000")
    cli("ctl resume")
    steered.finish()
    assert outputs_in(tmp_path) == unsteered


def test_a_steered_run_is_saved_as_a_scenario(cli, tmp_path):
    steered = cli.start(f"{RUN} --slots 100 --load 0.3 --trace t.csv --paused")
    steered.says("paused")
    for action in (
        "step 20",
        "fault mishear:node=2",
        "offer 3 5",
        "step 9",
        "save s.toml",
        "resume",
    ):
        cli(f"ctl {action}")
    steered.finish()
    cli("run s.toml --trace again.csv")
    assert read_trace(tmp_path / "again.csv") == read_trace(tmp_path / "t.csv")


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"link": "unix"}, "for --link rs485 or radio"),
        ({"firmware": {2: "qemu"}}, "only in real time"),
        ({"firmware": {2: "Nothing.ino"}}, "no sketch Nothing.ino"),
        ({"turnaround": "2s"}, "turnaround must be"),
        ({"interval": "1s", "load": 0.5}, "not both"),
        ({"interval": "1s", "firmware": {1: "host"}}, "the hub's own"),
        ({"interval": "1s", "virtual_time": False}, "needs --virtual-time"),
        ({"faults": ["leave:slot=5"], "virtual_time": False}, "with --virtual-time it takes every"),
    ],
)
def test_bad_settings_are_refused(settings, words):
    with pytest.raises(InputError, match=words):
        Scenario(**{"link": "rs485", "virtual_time": True} | settings)


def test_in_real_time_the_seed_gives_the_nodes_their_boot_ids(cli):
    def boot_ids(flags):
        cli(f"run --link rs485 --nodes 2 --slots 5 --capture c.pcapng {flags}")
        return set(re.findall(r"here +src=(\d).* boot=(\d+)", cli("decode c.pcapng").stdout))

    assert boot_ids("--seed 5") == boot_ids("--seed 5 --virtual-time") != boot_ids("--virtual-time")
