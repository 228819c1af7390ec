"""`macstack ctl`, on real processes."""

import json
import os
import signal
import time

import pytest

from firmware_sim import Bus
from tests.support import read_trace, wait_for


@pytest.fixture(autouse=True)
def no_other_runs(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(tmp_path_factory.mktemp("run")))


def start_paused(cli, flags=""):
    run = cli.start(f"run --paused --json - {flags}")
    run.says(f"paused in process {run.pid}")
    return run


def status(cli, flags=""):
    return json.loads(cli(f"ctl {flags} status --json").stdout)


def test_a_steered_run_is_repeated_from_its_scenario(cli, tmp_path):
    run = start_paused(cli, "--slots 300 --load 0.5 --trace steered.csv")
    cli("ctl offer 3 4")
    assert cli("ctl step 50").stdout == "paused before slot 50 of 300\n"
    assert (
        "reboot:node=2,slot=50 and jam:slot=60" in cli("ctl fault reboot:node=2+jam:slot=60").stdout
    )
    cli("ctl step")
    before = status(cli)
    assert "from slot 51 on" in cli("ctl offer 1 20").stdout
    after = status(cli)
    assert (after["state"], after["slot"], after["pid"]) == ("paused", 51, run.pid)
    assert after["nodes"][0]["queued"] == before["nodes"][0]["queued"] + 20
    cli("ctl save saved.toml")
    assert cli("ctl step 999").stdout == "ended after 300 slots\n"
    report = run.report()
    assert not report["interrupted"] and report["delay_bound"] is None

    repeated = cli.report("run saved.toml --trace repeated.csv")
    assert read_trace(tmp_path / "repeated.csv") == read_trace(tmp_path / "steered.csv")
    assert read_trace(tmp_path / "steered.csv")[60] == (60, "e", None)
    del repeated["slots_per_second"], report["slots_per_second"]
    assert repeated == report


@pytest.mark.needs("cc")
def test_a_pause_times_no_node_out(cli):
    run = cli.start("run --firmware 2=host --timeout 1s --slots 99999999 --json -")
    wait_for(lambda: cli.start("ctl status").wait() == 0 and status(cli)["slot"])
    paused = cli("ctl pause").stdout
    time.sleep(1.5)
    assert paused.startswith("paused before slot") and paused in cli("ctl status").stdout
    slot = status(cli)["slot"]
    assert cli("ctl resume").stdout.startswith("running")
    wait_for(lambda: status(cli)["slot"] > slot + 100)
    run.send_signal(signal.SIGINT)
    report = run.report()
    assert report["failures"] == [] and {node["state"] for node in report["nodes"]} == {"up"}


def test_the_newest_run_is_steered_unless_another_is_named(cli):
    older, newer = (start_paused(cli, "--link memory") for _ in range(2))
    cli("ctl step 3")
    cli(f"ctl step 5 --pid {older.pid}")
    assert [status(cli, f"--pid {run.pid}")["slot"] for run in (older, newer)] == [5, 3]
    newer.send_signal(signal.SIGINT)
    assert newer.report()["slots"] == 3
    assert status(cli)["pid"] == older.pid
    cli.refuses(f"ctl --pid {os.getpid()} pause", "is no run of yours", str(older.pid))


def test_bad_requests_change_nothing(cli):
    start_paused(cli, "--link memory --trace t.csv")
    cli("ctl step 10")
    before = status(cli)
    cli.refuses("ctl fault jam+rebot", "unknown kind 'rebot'")
    cli.refuses("ctl fault jam:slot=9", "the next slot is 10")
    cli.refuses("ctl offer 5 1", "no node 5 in a network of 4")
    cli.refuses("ctl step 0", "not a number from 1")
    cli.refuses(f"ctl fault {'jam+' * 2000}jam", "at most 4,096 bytes")
    cli.refuses("ctl save ./t.csv", "the run itself uses that file")
    cli.refuses("ctl save ''", "cannot write")
    assert status(cli) == before


@pytest.mark.parametrize(
    ("flags", "why", "remedy"),
    [
        ("--slot-time 20ms", "real time cannot", "lock-step"),
        ("--link rs485", "a hub cannot", "--virtual-time"),
    ],
)
def test_what_cannot_wait_says_why_and_takes_faults_and_packets(cli, flags, why, remedy):
    cli.refuses(f"run --paused {flags}", why, remedy)
    run = cli.start(f"run --nodes 2 --load 0 --slots 99999 --json - {flags}")
    wait_for(lambda: cli.start("ctl offer 2 3").wait() == 0)
    for action in ("pause", "save x.toml"):
        cli.refuses(f"ctl {action}", why, remedy)
    cli("ctl fault jam:slots=2")
    wait_for(lambda: (now := status(cli))["nodes"][1]["delivered"] == 3 and now["collisions"] >= 2)
    run.send_signal(signal.SIGINT)
    assert (run.report()["nodes"][1]["max_delay_ms"] or 0) < 60_000


def test_a_hub_refuses_a_fault_that_a_shared_line_cannot_have(cli):
    with Bus(2) as bus:
        cli.start(f"hub {bus.ports[0]} --nodes 2").says("sending beacons")
        cli.refuses("ctl fault mishear:node=1", "all nodes on a bus hear the same")
        assert status(cli)["clock"] == "hub"


def test_nodes_can_be_restarted_in_a_pause(cli):
    channel = cli.channel("--nodes 1 --paused --slots 50 --timeout 1s")
    [node] = cli.nodes(1)
    cli("ctl step 20")
    node.send_signal(signal.SIGINT)
    channel.says("node 1 left")
    time.sleep(1.5)
    cli.nodes(1)
    channel.says("joined again")
    cli("ctl resume")
    assert channel.report()["slots"] == 50


def test_a_channel_whose_nodes_change_cannot_be_saved(cli):
    cli.channel("--nodes 2 --paused")
    assert status(cli)["state"] == "waiting"
    first, _ = cli.nodes(1, 2)
    cli("ctl step 20")
    assert "slots = 20" in cli("ctl save -").stdout
    first.send_signal(signal.SIGINT)
    first.wait()
    cli.refuses("ctl save -", "a node has come, gone or restarted")
