"""Hidden collisions and lost frames in lock-step and in sweeps."""

import json
import shutil
from collections import Counter

import pytest

from macstack import Scenario
from macstack.experiments import simulator
from macstack.experiments.cells import Cell, measure
from macstack.protocols.radio import is_heads
from tests.support import ROOT, Rows, read_trace, tshark

PROTOCOLS = ["cima", "cima-last", "cima-group"]
MEDIA = ["silent", "capture"]
FAULTS = "reboot:rate=0.004+loss:rate=0.1+erase:rate=0.01+mishear:rate=0.002"


def results(protocol, collisions, nodes, load, fault, seeds, slots=3000):
    base = Scenario(slots=slots, collisions=collisions, link="memory")
    return [measure(Cell(protocol, nodes, load, fault, seed), base) for seed in range(seeds)]


@pytest.mark.parametrize("collisions", MEDIA)
@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_a_reboot_costs_few_collisions(protocol, collisions):
    runs = results(protocol, collisions, 4, 0.8, "reboot:node=2,slot=200", seeds=15)
    assert min(run.delivered / run.arrived for run in runs) > 0.98
    assert 0 < max(run.collisions for run in runs) <= 24


def test_the_papers_protocol_collapses():
    runs = results("cima-paper", "silent", 4, 0.8, "reboot:node=2,slot=200", seeds=8)
    assert min(run.delivered / run.arrived for run in runs) < 0.7


@pytest.mark.parametrize(("protocol", "reference"), [("cima", 8.0), ("cima-group", 4.6)])
def test_the_delay_under_loss_is_the_reference(protocol, reference):
    runs = results(protocol, "silent", 4, 0.7, "loss:rate=0.05", seeds=2, slots=30_000)
    assert sum(run.mean_delay for run in runs) / 2 == pytest.approx(reference, rel=0.05)


@pytest.mark.parametrize("protocol", ["cima", "cima-last"])
def test_neither_rule_acts_on_a_clean_channel(cli, protocol):
    run = f"run --link memory --slots 2000 --protocol {protocol} --trace -"
    assert cli(f"{run} --collisions capture").stdout == cli(run).stdout


@pytest.mark.parametrize("collisions", ["garbled", *MEDIA])
@pytest.mark.parametrize("protocol", [*PROTOCOLS, "cima-paper", "backoff"])
def test_a_sweep_has_the_trace_of_whole_nodes(monkeypatch, protocol, collisions):
    scenario = Scenario(protocol=protocol, collisions=collisions, faults=[FAULTS], slots=2500)
    quick, whole = Rows(), Rows()
    collided = simulator.simulate(scenario, quick).collisions
    monkeypatch.setattr(simulator, "_choose_engine", lambda _: simulator._whole_nodes)
    assert simulator.simulate(scenario, whole).collisions == collided > 0
    assert quick.rows == whole.rows


@pytest.mark.needs("cc")
@pytest.mark.parametrize(
    ("protocol", "collisions"),
    [("cima", "silent"), ("cima-last", "capture"), ("cima-group", "silent")],
)
def test_c_nodes_have_the_trace_of_python_nodes(cli, protocol, collisions):
    run = f"run --slots 1500 --protocol {protocol} --collisions {collisions} --fault {FAULTS}"
    with_c = cli(f"{run} --firmware 1=host --firmware 2=host --trace -").stdout
    assert with_c == cli(f"{run} --link memory --trace -").stdout


def test_two_nodes_toss_independent_and_fair_coins():
    for other in (2, 3, 17, 254):
        tosses = Counter((is_heads(slot, 1), is_heads(slot, other)) for slot in range(4000))
        assert all(900 < tosses[first, second] < 1100 for first in (0, 1) for second in (0, 1))


@pytest.mark.parametrize("collisions", MEDIA)
def test_the_report_and_the_capture_tell_the_truth_apart_from_what_was_heard(
    cli, tmp_path, collisions
):
    faults = "reboot:rate=0.01+loss:rate=0.05"
    run = f"run --link memory --slots 1000 --collisions {collisions} --fault {faults}"
    report = cli.report(f"{run} --capture c.pcapng --trace t.csv")
    heard = {slot: feedback for slot, feedback, _ in read_trace(tmp_path / "t.csv")}
    entries = map(json.loads, cli("decode --json c.pcapng").stdout.splitlines())
    frames = [entry for entry in entries if entry["type"] == "data"]
    senders = Counter(frame["slot"] for frame in frames)
    collided = Counter(heard[slot] for slot, count in senders.items() if count > 1)
    lost = [frame["slot"] for frame in frames if frame["mark"] == "lost"]
    assert report["truth"] == {
        "collisions": collided.total(),
        "heard_as_idle": collided["0"],
        "heard_as_success": collided["1"],
        "lost_frames": len(lost),
    }
    assert bool(collided["0"]) == (collisions == "silent") != bool(collided["1"])
    assert {(heard[slot], senders[slot]) for slot in lost} == {("0", 1)}
    assert report["collisions"] == report["declared_collisions"] > 0
    assert f"In truth: {collided.total()} collisions" in cli(run).stdout
    assert "sent out of turn" in cli("verify c.pcapng", status=1).stdout


@pytest.mark.needs("tshark", "editcap")
def test_lost_frames_are_in_order_but_a_capture_without_them_is_incomplete(cli, tmp_path):
    flags = "--protocol cima-group --collisions silent --fault loss:rate=0.1"
    lost = cli.report(f"run --link memory --slots 300 {flags} --capture c.pcapng")["truth"]
    assert "OK: no send out of turn was seen in the 300" in cli("verify c.pcapng").stdout
    shown = tshark(tmp_path / "c.pcapng", "-Y", 'macstack.mark == "lost"')
    assert shown.count("[lost]") == lost["lost_frames"] > 0
    tshark(tmp_path / "c.pcapng", "-Y", '!(macstack.mark == "lost")', "-w", tmp_path / "f.pcapng")
    assert "does not show all who sent" in cli("verify f.pcapng", status=1).stdout


def test_a_sweep_does_not_mix_media_in_one_folder(cli, tmp_path):
    shutil.copytree(ROOT / "tests/formats/sweep-1", tmp_path / "out")
    cli.refuses("sweep --slots 1000 --seeds 3 --out out --collisions silent", "other settings")
