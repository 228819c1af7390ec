"""Runs on a Linux that lacks what Windows or macOS lacks. tests/windows has the real Windows."""

import os
import signal
from pathlib import Path

import psutil
import pytest

from firmware_sim import Device, build
from tests.support import is_gone, wait_for

ENDLESS = "run --nodes 3 --slots 99999999 --trace t.csv"


def like(system):
    return os.environ | {"LIKE": system, "PYTHONPATH": str(Path(__file__).parent / "lesser_system")}


def start_endless_run(cli, system, flags=""):
    run = cli.start(f"{ENDLESS} {flags}", env=like(system))
    cli.wait_for_trace()
    return run, psutil.Process(run.pid).children(recursive=True)


def test_a_run_without_fork_has_the_same_trace(cli):
    line = "run --nodes 3 --slots 800 --fault mishear:rate=0.003 --trace -"
    without_fork = cli(line, env=like("windows"))
    assert without_fork.stdout == cli(line).stdout
    assert without_fork.stderr.count(" tcp ") == 3


def test_ctrl_c_ends_nodes_that_were_not_forked(cli):
    run, nodes = start_endless_run(cli, "windows")
    assert ["node_main" in str(node.cmdline()) for node in nodes] == [True] * 3
    run.send_signal(signal.SIGINT)
    assert "(interrupted)" in run.finish()
    assert all(map(is_gone, nodes))


def test_the_death_of_such_a_node_is_named(cli):
    run, nodes = start_endless_run(cli, "windows")
    next(node for node in nodes if node.cmdline()[-3] == "2").kill()
    run.says("node 2 ")
    run.send_signal(signal.SIGINT)
    assert "FAILED: node 2" in run.finish(status=1)


@pytest.mark.needs("cc")
@pytest.mark.parametrize(("system", "flags"), [("windows", ""), ("macos", "--firmware 2=host")])
def test_a_killed_launcher_leaves_no_process(cli, system, flags):
    run, children = start_endless_run(cli, system, flags)
    assert len(children) >= 3
    for child in children:
        if "python" not in child.name() and child.name() != "sh":
            child.suspend()  # or the firmware would end by itself, with its port
    run.kill()
    wait_for(lambda: all(map(is_gone, children)))


@pytest.mark.parametrize(
    ("line", "advice"),
    [("run --link rs485", "macstack hub"), ("run --firmware 2=qemu", "--attach")],
)
def test_what_needs_pseudo_terminals_is_refused_with_advice(cli, line, advice):
    cli.refuses(line, "needs pseudo-terminals", advice, env=like("windows"))


@pytest.mark.needs("cc")
def test_a_board_conforms_on_a_port_that_threads_serve(cli):
    """Each check opens the port again, right after the last has closed it."""
    with Device(build("host")) as device:
        verdicts = cli(f"conform spy://{device.port}?file=spy.txt --slot-time 100ms").stdout
    assert "10 of 10 checks passed" in verdicts
