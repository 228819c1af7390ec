import json
import os
import resource
import signal
import socket
import subprocess
from functools import partial

import psutil
import pytest

from macstack.cli import COMMANDS
from tests.support import is_gone, read_trace, wait_for

ENDLESS = "run --slots 1000000000 --trace t.csv --json -"


def test_the_report_has_the_fixed_fields_alone_on_standard_output(cli):
    report = cli.report("run --slots 500 --seed 9")
    fixed = "format protocol seed slots arrived delivered queued dropped duplicates idle successes"
    fixed += " collisions late throughput mean_delay slots_per_second nodes"
    assert report.keys() >= set(fixed.split())
    assert report["nodes"][0].keys() >= {"id", "arrived", "delivered", "mean_delay"}
    assert (report["format"], report["seed"], report["idle"] + report["successes"]) == (1, 9, 500)


def test_overload_is_warned_of(cli):
    assert "the load is 1.2" in cli("run --load 1.2 --slots 200").stderr


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("link", ["unix", "memory"])
def test_a_signal_ends_the_run_with_its_report_and_trace(cli, tmp_path, number, link):
    run = cli.start(f"{ENDLESS} --link {link}", start_new_session=True)
    cli.wait_for_trace()
    os.killpg(run.pid, number)
    report = run.report()
    assert report["interrupted"] and report["failures"] == []
    assert len(read_trace(tmp_path / "t.csv")) == report["slots"] > 0


@pytest.mark.needs("cc", "arm-none-eabi-gcc", "qemu-system-arm")
@pytest.mark.parametrize("flags", ["--firmware 2=host --firmware 3=qemu", "--link bus"])
def test_a_killed_launcher_leaves_nothing_behind(cli, tmp_path, flags):
    (tmp_path / "tmp").mkdir()
    run = cli.start(f"{ENDLESS} {flags}", env=os.environ | {"TMPDIR": str(tmp_path / "tmp")})
    wait_for((tmp_path / "t.csv").exists)
    run.node(1).suspend()
    children = psutil.Process(run.pid).children(recursive=True)
    assert len(children) >= 5
    run.kill()
    wait_for(lambda: all(map(is_gone, children)))
    assert not list((tmp_path / "tmp").iterdir())


@pytest.mark.parametrize(
    ("flags", "number", "words"),
    [
        ("--slots 8000", signal.SIGKILL, "node 2 "),
        ("--slots 8000 --link serial", signal.SIGKILL, "node 2 was killed by signal 9"),
        ("--slots 8000", signal.SIGSTOP, "node 2 gave no answer for 1s"),
        ("--slots 1200 --slot-time 2ms", signal.SIGSTOP, "node 2 gave no answer for 1s"),
    ],
)
def test_the_others_go_on_without_a_node_that_fails(cli, tmp_path, flags, number, words):
    run = cli.start(f"run --timeout 1s --trace t.csv --json - {flags}")
    wait_for((tmp_path / "t.csv").exists)
    run.node(2).send_signal(number)
    report = run.report(status=1)
    assert words in report["failures"][0] and not report["interrupted"]
    assert [node["state"] for node in report["nodes"]] == ["up", "lost", "up", "up"]
    assert {sender for *_, sender in read_trace(tmp_path / "t.csv")[-200:]} == {1, 3, 4, None}
    assert report["arrived"] == report["delivered"] + report["queued"] + report["dropped"]


def test_without_a_timeout_a_debugger_changes_nothing(cli, tmp_path):
    run = cli.start("run --slots 8000 --timeout off --trace t.csv --json -")
    cli.wait_for_trace()
    run.node(2).suspend()
    with pytest.raises(subprocess.TimeoutExpired):
        run.wait(6)
    run.node(2).resume()
    run.report()
    cli("run --slots 8000 --link memory --trace m.csv")
    assert read_trace(tmp_path / "t.csv") == read_trace(tmp_path / "m.csv")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("run --nodes 1025", "nodes must be from 1 to 1,024"),
        ("run --nodes many", "--nodes"),
        ("run --lod 0.5", "did you mean '--load'"),
        ("run --nodes 2 --load 1.9", "node 1 would get 1.33"),
        ("run --nodes 3 --rates 0.1,0.2", "2 rates for 3 nodes"),
        ("run --protocol cina", "did you mean 'cima'"),
        ("run --protocol central", "--link memory"),
        ("run --protocol nowhere:Class", "No module named 'nowhere'"),
        ("run --slot-time 5", "such as 5ms"),
        ("run --link bus --slot-time 2ms", "try --slot-time"),
        ("run --link bus --fault mishear:rate=0.1", "same bytes"),
        ("run --nodes 33 --firmware 2=host", "built for nodes up to 32"),
        ("run --attach 2=missing-port", "cannot open missing-port: no such port"),
        ("run --attach 2=old.csv", "not a serial port"),
        ("run missing.toml", "cannot read missing.toml"),
        ("run --arrivals old.csv", "also an input"),
        ("run --json missing/r.json", "cannot write missing/r.json"),
        ("run --protocol \x1b[2J", "\\x1b[2J"),
        ("channel --listen unix://old.csv", "a file of that name exists"),
        ("channel --listen tcp://127.0.0.1", "tcp://HOST:PORT"),
    ],
)
def test_bad_input_is_one_line_and_damages_nothing(cli, tmp_path, line, words):
    for name in ("old.csv", "old.pcapng"):
        (tmp_path / name).write_text("slot,node\n")
    cli.refuses(f"{line} --trace old.csv --capture old.pcapng", words)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["slot,node\n"] * 2


@pytest.mark.parametrize("module", ["macstack.cli", "construct", "macstack.runner.launcher"])
def test_ctrl_c_during_the_imports_gives_no_traceback(cli, tmp_path, module):
    (tmp_path / "sitecustomize.py").write_text(
        "import signal, sys\n"
        "def interrupt(event, args):\n"
        f"    if event == 'import' and args[0] == {module!r}:\n"
        "        signal.raise_signal(signal.SIGINT)\n"
        "sys.addaudithook(interrupt)\n"
    )
    done = cli("run", status=1, env=os.environ | {"PYTHONPATH": str(tmp_path)})
    assert done.stderr == "macstack: interrupted\n"


def test_a_busy_port_is_named(cli):
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"tcp://127.0.0.1:{server.getsockname()[1]}"
        cli.refuses(f"channel --listen {url}", url, "already in use")
    cli.channel("")
    cli.refuses(f"channel --listen {cli.url}", "already in use")


def test_a_limit_of_the_machine_is_named(cli):
    limit = partial(resource.setrlimit, resource.RLIMIT_NOFILE, (100, 100))
    cli.refuses("run --nodes 200", "ulimit -n", preexec_fn=limit)


@pytest.mark.needs("cc")
@pytest.mark.parametrize(
    ("link", "devices"), [("serial --latency 1ms", 0), ("memory --latency 1ms", 12), ("unix", 12)]
)
def test_a_run_raises_a_low_limit_on_files_far_enough(cli, link, devices):
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    limit = partial(resource.setrlimit, resource.RLIMIT_NOFILE, (32, hard))
    firmware = " ".join(f"--firmware {node}=host" for node in range(1, devices + 1))
    line = f"run --nodes 12 --slots 5 --link {link} {firmware} --json -"
    assert json.loads(cli(line, preexec_fn=limit).stdout)["slots"] == 5


def test_a_full_disk_costs_the_trace_but_not_the_report(cli):
    report = json.loads(cli("run --slots 3000 --trace /dev/full --json -", status=1).stdout)
    assert report["slots"] == 3000
    assert "cut short: no space left" in report["failures"][0]


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(cli, command):
    assert cli(f"{command} --help").stdout.startswith(f"usage: macstack {command}")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--fault erase:node=2,rate=1", "node 2 delivered nothing: every try ended in a collision"),
        ("--fault leave:node=2,slot=0", "node 2 delivered nothing: every packet was dropped"),
        ("--fault lost-beacon:node=2,rate=1", "node 2 delivered nothing: a fault kept the beacons"),
        ("--nodes 200 --load 100", "more delivered nothing: no turn came within the run's 100"),
    ],
)
def test_a_node_that_delivers_nothing_is_explained(cli, flags, words):
    assert words in cli(f"run --link memory --slots 100 {flags}").stderr
