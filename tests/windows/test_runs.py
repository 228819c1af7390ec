"""Runs, channels, pipes, captures and sweeps on Windows."""

import json
import os
import random
import re
import socket
import subprocess
from urllib.request import ProxyHandler, build_opener

import pytest

from tests.support import ROOT, read_trace, wait_for

FAULTY = "--nodes 5 --slots 1500 --fault mishear:rate=0.003 --fault reboot:node=2,slot=500"


def start_channel(windows, flags):
    channel = windows.start(f"channel --listen tcp://127.0.0.1:0 --json - {flags}")
    channel.says("seed")
    return channel, re.search(r"tcp://\S+", channel.err.decode())[0]


def start_endless_run(windows, tmp_path):
    run = windows.start("run --nodes 3 --slots 99999999 --trace t.csv")
    wait_for(lambda: (tmp_path / "t.csv").exists() and (tmp_path / "t.csv").stat().st_size, 60)
    assert len(run.interpreters("node_main")) == 3
    return run


def test_a_run_writes_the_files_that_linux_writes(windows, cli, tmp_path):
    flags = f"{FAULTY} --trace {{0}}.csv --packets {{0}}-packets.csv"
    report = windows.start(f"run {flags.format('windows')} --json -").report()
    cli(f"run {flags.format('linux')}")
    assert {node["link"] for node in report["nodes"]} == {"tcp"} and report["collisions"]
    for name in ("{}.csv", "{}-packets.csv"):
        here, there = (tmp_path / name.format(system) for system in ("linux", "windows"))
        assert here.read_bytes() == there.read_bytes()


def test_ctrl_c_gives_the_summary_and_leaves_no_process(windows, tmp_path):
    run = start_endless_run(windows, tmp_path)
    run.press_ctrl_c()
    assert "(interrupted)" in run.finish()
    wait_for(lambda: not run.family(), 5)


def test_a_killed_launcher_leaves_no_process(windows, tmp_path):
    run = start_endless_run(windows, tmp_path)
    run.interpreter().kill()
    wait_for(lambda: not run.family(), 5)


def test_a_killed_node_is_named(windows, tmp_path):
    run = start_endless_run(windows, tmp_path)
    run.interpreters(" 2 tcp")[0].kill()
    run.says("node 2")
    run.press_ctrl_c()
    assert "FAILED: node 2" in run.finish(status=1)


def test_a_channel_and_its_nodes_end_together(windows):
    channel, url = start_channel(windows, "--nodes 3 --slots 1000")
    nodes = [windows.start(f"node --id {id} --connect {url}") for id in (1, 2, 3)]
    assert channel.report()["delivered"] > 700
    for node in nodes:
        node.finish()


def test_a_run_is_steered_and_serves_its_page(windows, cli):
    run = windows.start("run --nodes 2 --slots 90 --paused --web --trace -")
    run.says("http://")
    windows("ctl step 40")
    windows("ctl fault reboot:node=2")
    windows("ctl save saved.toml")
    url = re.search(r"http\S+", run.err.decode())[0]
    with build_opener(ProxyHandler({})).open(f"{url}view") as answer:
        assert len(json.load(answer)["slots"]) == 40
    assert "ended after 90 slots" in windows("ctl step 99")
    assert run.finish() == cli("run saved.toml --trace -").stdout


def test_a_pipe_copies_every_byte(windows):
    data = b"\r\n\x1a\n" + random.Random(1).randbytes(100_000)
    channel, url = start_channel(windows, "--nodes 2")
    receiver = windows.start(f"node --id 2 --connect {url} --to 1")
    receiver.stdin.close()
    sender = windows.start(f"node --id 1 --connect {url} --to 2")
    sender.stdin.write(data)
    sender.finish()
    receiver.finish()
    assert receiver.out == data
    channel.press_ctrl_c()
    assert channel.report()["failures"] == []


def test_a_program_joins(windows):
    _, url = start_channel(windows, "--nodes 2")
    assert "hello" in windows.spawn("python.exe", ROOT / "examples/hello.py", url).finish()


def test_a_capture_is_decoded_and_verified(windows, cli):
    windows("run --slots 3000 --link memory --capture c.pcapng")
    assert "OK: " in windows("verify c.pcapng")
    assert windows("decode c.pcapng") == cli("decode c.pcapng").stdout
    head = f"true | wine64 {windows.scripts}/macstack.exe decode c.pcapng | head -1"
    done = subprocess.run(
        ["bash", "-o", "pipefail", "-c", head], cwd=windows.folder, capture_output=True
    )
    assert (done.returncode, done.stderr) == (0, b"")


def test_times_in_a_capture_are_finer_than_the_systems_step(windows):
    windows("run --link memory --slot-time 3ms --slots 200 --capture c.pcapng --trace t.csv")
    times = re.findall(
        r'"time": ([\d.]+), "slot": \d+, "type": "feedback"', windows("decode --json c.pcapng")
    )
    assert len(set(times)) == len(read_trace(windows.folder / "t.csv")) == 200


@pytest.mark.skipif(
    os.environ.get("WINDOWS_PYTHON", "") >= "3.13", reason="Wine 8 cannot draw with numpy 2"
)
def test_a_sweep_gives_the_rows_that_linux_gives(windows, cli, tmp_path):
    flags = "sweep --protocols cima,tdma --loads 0.3,0.5 --seeds 2 --slots 2000 --out"
    assert "delay.png" in windows(f"{flags} windows")
    cli(f"{flags} linux")
    for name in ("cells.csv", "summary.csv"):
        assert (tmp_path / "windows" / name).read_bytes() == (
            tmp_path / "linux" / name
        ).read_bytes()


@pytest.mark.parametrize("ending", ["ctrl-c", "kill"])
def test_a_sweep_leaves_no_worker(windows, ending):
    sweep = windows.start("sweep --slots 999999999 --jobs 2")
    wait_for(lambda: [p for p in sweep.interpreters("spawn_main") if p.cpu_times().user > 3], 60)
    if ending == "kill":
        sweep.interpreter().kill()
    else:
        sweep.press_ctrl_c()
        sweep.finish(status=1)
    wait_for(lambda: not sweep.family(), 5)


def test_a_busy_tcp_port_is_named(windows):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        url = f"tcp://127.0.0.1:{taken.getsockname()[1]}"
        windows.refuses(f"channel --listen {url}", "address already in use")


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("run --link serial", "--link tcp"),
        ("run --link rs485", "macstack hub"),
        ("run --link bus", "channel --bus"),
        ("run --link radio", "--collisions silent"),
        ("run --firmware 2=host", "--attach"),
        ("firmware run qemu", "--attach"),
        ("firmware build host", "WSL"),
        ("firmware build uno", "Arduino IDE"),
        ("firmware build microbit", "winget install"),
        ("node --id 1 --connect COM5 --tun mac0", "--to"),
        ("hub COM5 --nodes 2 --id 1 --tun mac0", "--to"),
        ("channel --listen unix://channel", "tcp://"),
        ("run 日本語.toml", "日本語.toml: no such file"),
    ],
)
def test_what_windows_cannot_do_is_refused_with_advice(windows, line, advice):
    windows.refuses(line, advice)


def test_the_arduino_library_is_written(windows, tmp_path):
    windows("firmware arduino --out libraries")
    assert (tmp_path / "libraries/Macstack.zip").exists()
