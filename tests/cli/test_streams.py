"""Commands whose standard output or error goes away, is closed, or is full."""

import json
import logging
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest

from firmware_sim import Device, build
from macstack.cli import main
from macstack.protocols.base import COLLISION
from macstack.runner.csv_files import TraceWriter
from macstack.testing.conform import Verdict
from tests.support import ROOT

CAPTURE = ROOT / "tests/formats/capture-1.pcapng"
RUN = "run --link memory --slots 2000"


@pytest.fixture(autouse=True)
def unbuffered(monkeypatch):
    """So that the first print fails, before a command has done the rest of its work."""
    monkeypatch.setenv("PYTHONUNBUFFERED", "1")


@pytest.fixture
def broken_pipe():
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "w") as file:
        yield file


@pytest.fixture
def full_disk():
    with Path("/dev/full").open("w") as file:
        yield file


@pytest.mark.needs("cc")
def test_a_failing_conform_fails_without_a_reader(cli, broken_pipe):
    with Device(build("host", defines={"NODE_ID": 3})) as wrong_id:
        conform = cli.start(f"conform {wrong_id.port}", stdout=broken_pipe)
        conform.finish(status=1)
    assert "pipe" not in conform.err.read_text()


@pytest.mark.parametrize(("outcomes", "status", "left"), [("ppp", 0, ""), ("pfpf", 1, "pf")])
def test_conform_without_a_reader_goes_on_until_its_status_is_settled(
    broken_pipe, monkeypatch, outcomes, status, left
):
    checks = iter(outcomes)
    verdicts = (Verdict("check", outcome == "p", "") for outcome in checks)
    with monkeypatch.context() as patch:
        patch.setattr("macstack.cli.conform.conform", lambda subject: verdicts)
        patch.setattr(sys, "stdout", broken_pipe)
        patch.setattr(sys, "__stdout__", broken_pipe)
        patch.setattr("macstack.cli.log", logging.Logger("apart from the other tests"))
        assert main(["conform", "port"]) == status
    assert "".join(checks) == left


def test_verify_keeps_its_verdict_without_a_reader(cli, broken_pipe):
    cli(f"{RUN} --capture c")
    cli.start("verify c", stdout=broken_pipe).finish(status=0)
    wrong = cli.start("verify c --protocol tdma", stdout=broken_pipe)
    wrong.finish(status=1)
    assert wrong.err.read_text() == ""


def test_decode_stops_quietly_though_its_input_goes_on(cli, broken_pipe):
    cli(f"{RUN} --capture c")
    endless = cli.spawn(["tail", "-c+1", "-f", "c"], stdout=subprocess.PIPE)
    decode = cli.start("decode -", stdin=endless.stdout, stdout=broken_pipe)
    decode.finish()
    assert decode.err.read_text() == ""


def test_a_sweep_writes_its_files_without_a_reader(cli, broken_pipe):
    cli.start("sweep --seeds 1 --slots 100 --jobs 1 --out d", stdout=broken_pipe).finish()
    assert {"summary.csv", "delay.png"} <= {path.name for path in (cli.folder / "d").iterdir()}


@pytest.mark.parametrize("flag", ["--json", "--trace"])
def test_a_run_gives_its_summary_without_a_reader(cli, broken_pipe, flag):
    run = cli.start(f"{RUN} {flag} -", stdout=broken_pipe)
    run.finish()
    assert "0 collisions" in run.err.read_text()


async def test_a_trace_tells_once_that_its_reader_has_gone(broken_pipe, monkeypatch):
    calls = []
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", broken_pipe)
        trace = TraceWriter("-", lambda: calls.append("gone"))
    for slot in range(3):
        trace.on_slot(slot, COLLISION, 0)
    await trace.close(is_hurried=lambda: False)
    assert calls == ["gone"]
    assert trace.problem == ""


def test_the_status_does_not_depend_on_standard_error(cli, broken_pipe):
    cli.start("run --nodes 0", stderr=broken_pipe).finish(status=2)
    assert cli.start(f"{RUN} --json -", stderr=broken_pipe).report()["slots"] == 2000


def test_a_run_needs_no_standard_stream(cli):
    close_all = partial(os.closerange, 0, 3)
    cli.start("run --slots 200 --json r.json", preexec_fn=close_all).finish()
    assert json.loads((cli.folder / "r.json").read_text())["slots"] == 200


@pytest.mark.parametrize(
    "line", [RUN, f"decode {CAPTURE}", "verify --help"], ids=["run", "decode", "help"]
)
def test_a_full_disk_is_a_failure(cli, full_disk, monkeypatch, line):
    monkeypatch.delenv("PYTHONUNBUFFERED")
    command = cli.start(line, stdout=full_disk)
    command.finish(status=1)
    message = "macstack: cannot write standard output: no space left on device\n"
    assert command.err.read_text() == message


def test_an_endless_run_ends_with_the_reader_of_its_trace(cli):
    run = cli.start("run --link memory --slots 1000000000 --trace -", stdout=subprocess.PIPE)
    assert run.stdout.readline() == b"slot,feedback,sender\n"
    run.stdout.close()
    run.finish()
