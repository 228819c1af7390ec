"""`decode` and `verify`, and captures that go wrong."""

import gzip
import json
import os
import random
import resource
import struct
import subprocess
import tracemalloc
from contextlib import suppress
from functools import partial

import pytest
from hypothesis import given
from hypothesis import strategies as st

from macstack import Feedback, InputError
from macstack.capture import pcapng
from macstack.capture.describe import as_line
from macstack.capture.reader import Capture
from macstack.capture.records import Kind
from macstack.capture.verify import verify
from macstack.lockstep import frames as wire
from macstack.lockstep.codec import encode
from macstack.protocols.cima import Cima
from tests.support import ROOT, read_trace, wait_for

STORED = (ROOT / "tests/formats/capture-1.pcapng").read_bytes()


@pytest.mark.parametrize("protocol", ["cima", "cima-last", "tdma", "atdma", "round-robin"])
def test_a_correct_run_verifies_with_its_throughput(cli, protocol):
    flags = f"--protocol {protocol} --link memory --fault erase:rate=0.1 --capture c.pcapng"
    report = cli.report(f"run --slots 1000 {flags}")
    said = cli("verify c.pcapng").stdout
    assert "in the 1,000 slots checked" in said
    for node in report["nodes"]:
        assert f"{node['id']} {node['delivered']} {node['throughput']:.3f}" in " ".join(
            said.split()
        )


def test_verify_names_the_first_slot_out_of_turn(cli, tmp_path):
    cli("run --slots 400 --fault reboot:node=2,slot=100 --capture c.pcapng --trace t.csv")
    rows = read_trace(tmp_path / "t.csv")
    oracle, first = Cima(1, 4, 0), None
    for slot, feedback, sender in rows:
        if first is None and (feedback == "e" or sender not in (None, oracle.owner(slot))):
            first = slot
        oracle.hear(slot, Feedback("01e".index(feedback)))
    assert f"slot {first}: node 2 sent out of turn" in cli("verify c.pcapng", status=1).stdout


def test_the_picture(cli, tmp_path):
    (tmp_path / "a.csv").write_text("slot,node\n0,2\n0,2\n")
    cli("run --nodes 2 --arrivals a.csv --slots 6 --fault erase:slot=2 --capture c.pcapng")
    assert cli("decode c.pcapng --draw 0-5").stdout.splitlines()[:4] == [
        "slot       0  1  2  3  4  5",
        "node 1    .0 .1  1  1 .2  1",
        "node 2     0  1 X2 #2  2 #3",
        "feedback   0  0  e  1  0  1",
    ]


def test_a_node_captures_every_slots_feedback_even_asleep(cli, tmp_path):
    channel = cli.channel("--nodes 2 --slots 700 --rates 0.01,0.6 --trace t.csv")
    cli.nodes(2)
    cli(f"node --id 1 --connect {cli.url} --capture n.pcapng")
    channel.finish()
    entries = map(json.loads, cli("decode --json n.pcapng").stdout.splitlines())
    heard = [(entry["slot"], entry["feedback"]) for entry in entries if "feedback" in entry]
    assert heard == [row[:2] for row in read_trace(tmp_path / "t.csv")]
    said = cli("verify n.pcapng", status=1).stdout
    assert "only what node 1 heard" in said and "INCOMPLETE: no send out of turn" in said


def test_a_raw_dump_is_read_and_its_payload_stays_text(cli, tmp_path):
    def beacon(slot, history):
        return wire.Beacon(slot, 2, 1, 2, 16, 0, 2, 0, 0, bytes([history]))

    data = wire.Data(0, 2, 1, 0, 0, 0, 0, 0, 0, b"\x1b[2J\x9b\a")
    frames = [beacon(0, 0), data, beacon(1, 1), wire.Bye(1, "\x1b]0;\u202e".encode())]
    (tmp_path / "dump").write_bytes(b"boot\x1b[0m\r\n" + encode(frames))
    said = cli("decode dump").stdout
    assert r"2 > 1  seq 0  6 bytes  '\x1b[2J\x9b\x07'" in said
    assert (said + cli("decode --json dump").stdout).replace("\n", "").isprintable()
    assert "slot 0: node 2 sent out of turn" in cli("verify dump", status=1).stdout


@pytest.mark.parametrize("squeeze", [bytes, gzip.compress])
def test_a_cut_capture_is_read_up_to_the_cut(cli, tmp_path, squeeze):
    (tmp_path / "whole").write_bytes(STORED)
    (tmp_path / "cut").write_bytes(squeeze(STORED)[:-301])
    whole, cut = cli("decode whole"), cli("decode cut")
    assert whole.stdout.startswith(cut.stdout) and cut.stdout.count("\n") > 20
    assert "cut short" in cut.stderr and "cut short" in cli("verify cut", status=1).stdout


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "neither a capture nor"),
        (random.Random(1).randbytes(200_000), "neither a capture nor"),
        (pcapng.PREAMBLE + struct.pack("<3I", 6, 0xFFFF_FFF0, 0), "claims to be 4,294,967,280"),
        (struct.pack("<I16xI4I", 0xA1B2C3D4, 1, 0, 0, 60, 60) + bytes(60), "no macstack frames"),
    ],
    ids=["empty", "random", "absurd", "ethernet"],
)
def test_a_file_that_is_not_ours_is_refused(cli, tmp_path, content, words):
    (tmp_path / "file").write_bytes(content)
    cli.refuses("decode file", words)


@given(st.lists(st.tuples(st.integers(0, len(STORED) - 1), st.integers(0, 255)), max_size=30))
def test_a_damaged_capture_is_read_or_refused_but_never_crashes(tmp_path, changes):
    content = bytearray(STORED)
    for offset, value in changes:
        content[offset] = value
    (tmp_path / "file").write_bytes(content)
    with suppress(InputError):
        assert all(as_line(record).isprintable() for record in Capture(str(tmp_path / "file")))
        assert all(verdict.slots for verdict in verify(Capture(str(tmp_path / "file"))))


def test_reading_streams(cli, tmp_path):
    cli("run --slots 20000 --link memory --capture c.pcapng")
    tracemalloc.start()
    [verdict] = verify(Capture(str(tmp_path / "c.pcapng")))
    assert verdict.checked == 20_000
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (tmp_path / "c.pcapng").stat().st_size / 10


def test_a_full_disk_cuts_the_capture_and_not_the_run(cli):
    limit = partial(resource.setrlimit, resource.RLIMIT_FSIZE, (50_001, 50_001))
    done = cli("run --slots 3000 --capture c.pcapng --json -", status=1, preexec_fn=limit)
    assert json.loads(done.stdout)["slots"] == 3000 and "readable up to the cut" in done.stderr
    assert "cut short" in cli("verify c.pcapng", status=1).stdout


@pytest.mark.parametrize("reader", ["never comes", "never reads", "goes away"])
def test_a_bad_live_reader_is_counted_and_stops_nothing(cli, tmp_path, reader):
    os.mkfifo(tmp_path / "fifo")
    scripts = {"never reads": "exec sleep 60 < fifo", "goes away": "head -c 1000 fifo"}
    cli.spawn(["sh", "-c", scripts.get(reader, "true")])
    report = cli.report("run --slots 3000 --capture fifo")
    assert report["slots"] == 3000
    assert 3000 < report["capture_missed"] <= 1 + report["slots"] + report["successes"]


def test_a_slow_reader_is_told_of_its_gap(cli, tmp_path):
    os.mkfifo(tmp_path / "fifo")
    cli.start("run --slots 200000 --link memory --payload 1000 --capture fifo --trace t.csv")
    with (tmp_path / "fifo").open("rb"):
        wait_for(
            lambda: (tmp_path / "t.csv").exists() and (tmp_path / "t.csv").stat().st_size > 200_000
        )
        gap = next(r for r in Capture(str(tmp_path / "fifo")) if r.kind == Kind.GAP)
    assert int.from_bytes(gap.body, "little") > 1000


def test_standard_output_is_live(cli):
    run = cli.start("run --slots 1000 --slot-time 100ms --capture -", stdout=subprocess.PIPE)
    decode = cli.start("decode -", stdin=run.stdout)
    wait_for(lambda: "feedback" in decode.out.read_text(), seconds=10)
    assert run.poll() is None
