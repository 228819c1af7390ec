"""Captures that other tools have merged, cut, filtered, altered or converted."""

import json
import shutil
import struct
import subprocess
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from macstack.capture import pcapng
from macstack.capture.reader import Capture
from macstack.capture.records import Kind
from macstack.capture.verify import verify
from macstack.cli import main
from macstack.sim.watcher import Mark
from tests.support import Commands, tshark

needs_tools = pytest.mark.needs("editcap", "mergecap", "reordercap", "tshark")
RUNS = {
    "good": "--fault erase:rate=0.05 --fault jam:slot=0",
    "other": "--seed 2",
    "tdma": "--protocol tdma --nodes 3",
    "backoff": "--protocol backoff",
    "bad": "--fault reboot:node=2,slot=100",
}
OFFENCE = "slot 106: node 2 sent out of turn; the owner was node 3 (2 such slots in all)"


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("originals")
    with Commands(folder) as cli:
        for name, flags in RUNS.items():
            cli(f"run --link memory --slots 200 {flags} --capture {name}")
    return folder


@pytest.fixture(autouse=True)
def folder(originals, tmp_path, monkeypatch):
    shutil.copytree(originals, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def macstack(capsys):
    """Runs a command in this process, which is quicker, and returns all that it printed."""

    def run(line, status=0):
        found = main(line.split())
        said = "".join(capsys.readouterr())
        assert found == status, said
        assert status == 0 or "OK" not in said
        return said

    return run


def shell(line):
    subprocess.run(line, shell=True, check=True, capture_output=True)


def block(kind, body, order="<"):
    body += bytes(-len(body) % 4)
    length = struct.pack(order + "I", len(body) + 12)
    return struct.pack(order + "I", kind) + length + body + length


def as_block(record):
    return pcapng.packet(round(record.time * 1e6), *record[1:6])


def as_data(record):
    packet = as_block(record)
    [size] = struct.unpack_from("<I", packet, 20)
    return packet[28 : 28 + size]


def write(*blocks):
    with open("new", "wb") as file:  # noqa: PTH123
        file.writelines(blocks)


def rewrite(name, keep):
    write(pcapng.PREAMBLE, *map(as_block, filter(keep, Capture(name))))


@needs_tools
@pytest.mark.parametrize(
    "command",
    [
        "editcap -F modpcap bad new",
        "editcap -F nokiapcap bad new",
        "editcap -F rh6_1pcap bad new",
        "editcap -F suse6_3pcap bad new",
        "editcap -d -t 86400.5 -a 3:remark --capture-comment remark bad new",
        "echo CLIENT_RANDOM 00 00 > keys; editcap --inject-secrets tls,keys bad new",
        "reordercap bad new",
        "editcap -c 101 bad part; cat part_* > new",
        "editcap -T ether good foreign; mergecap -w new foreign bad",
    ],
)
def test_a_rewritten_capture_reads_as_before(macstack, command):
    shell(command)
    assert macstack("decode new").startswith(macstack("decode bad"))
    assert macstack("verify new", 1) == macstack("verify bad", 1)


def test_any_amount_of_foreign_traffic_is_passed_over_in_bounded_memory(macstack):
    ethernet = block(1, struct.pack("<HHI", 1, 0, 0))
    foreign = block(6, struct.pack("<5I", 1, 0, 0, 60, 60) + bytes(60))
    custom = block(0xBAD, bytes(20 << 20))
    write(pcapng.PREAMBLE, ethernet, foreign * 1500, custom, *map(as_block, Capture("good")))
    tracemalloc.start()
    said = macstack("verify new")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert said == macstack("verify good") and peak < (10 << 20)
    assert "left out 1,500 packets of other protocols" in macstack("decode new")


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("kind", [6, 2, 3], ids=["enhanced", "obsolete", "simple"])
def test_every_kind_of_packet_block_in_either_byte_order(macstack, kind, order):
    section = struct.pack(order + "IHHq", pcapng.BYTE_ORDER_MARK, 1, 0, -1)
    milliseconds_from_1000 = struct.pack(order + "HHB3xHHq", 9, 1, 3, 14, 8, 1000)
    interface = struct.pack(order + "HHI", 252, 0, 0) + milliseconds_from_1000
    blocks = [block(pcapng.SECTION, section, order), block(1, interface, order)]
    for record in Capture("good"):
        data = as_data(record)
        heads = {
            6: struct.pack(order + "5I", 0, 0, record.slot, len(data), len(data)),
            2: struct.pack(order + "HH4I", 0, 7, 0, record.slot, len(data), len(data)),
            3: struct.pack(order + "I", len(data)),
        }
        blocks.append(block(kind, heads[kind] + data, order))
    write(*blocks)
    assert macstack("decode new") == macstack("decode good")
    last = json.loads(macstack("decode new --json").splitlines()[-1])
    assert last["time"] == (0 if kind == 3 else 1000.199)


@pytest.mark.parametrize(
    ("magic", "tool"), [("28b52ffd", "zstd"), ("04224d18", "lz4"), ("fd377a585a00", "xz")]
)
def test_another_compression_is_named_with_its_command(macstack, magic, tool):
    write(bytes.fromhex(magic), bytes(100))
    assert f"`{tool} -dc FILE`" in macstack("verify new", 2)


@needs_tools
@pytest.mark.parametrize(
    "merge", ["cat {} > new", "mergecap -aw new {}", "mergecap -Inone -wnew {}"]
)
def test_runs_that_can_be_told_apart_are_checked_one_by_one(macstack, merge):
    shell(merge.format("good tdma good"))
    said = macstack("verify new")
    assert "Run 2: tdma, 200 slots" in said and "in the 600 slots checked" in said
    shell(merge.format("tdma bad"))
    assert OFFENCE in macstack("verify new", 1)
    shell(merge.format("good backoff"))
    assert "INCOMPLETE" in macstack("verify new", 1)


@needs_tools
@pytest.mark.parametrize("other", ["other", "tdma", "later"])
def test_interleaved_runs_blame_nobody(macstack, other):
    shell(f"editcap -t 0.0505 other later; mergecap -w new good {other}")
    said = macstack("verify new", 1)
    assert "mergecap -I none" in said and "INCOMPLETE" in said
    assert "the picture may be wrong" in macstack("decode new --draw 160-170")


@needs_tools
def test_a_capture_merged_with_itself_counts_once(macstack):
    shell("mergecap -w new good good")
    lines = macstack("verify new").splitlines()
    assert "came twice" in lines.pop(-2)
    assert lines == macstack("verify good").splitlines()


@needs_tools
@pytest.mark.parametrize("cut", ["-s 30"])
def test_a_snap_length_that_spares_the_headers_loses_no_evidence(macstack, cut):
    shell(f"editcap {cut} bad new")
    assert OFFENCE in macstack("verify new", 1)
    said = macstack("decode new")
    assert "a frame [collided] that lacks" in said and "has shortened" in said
    assert "no frame" not in said
    shown = tshark("./new")
    assert "cut lacks" in shown and "bad CRC" not in shown


@needs_tools
@pytest.mark.parametrize("cut", ["-s 20", "-s 8", "-C 4"])
def test_cut_headers_are_named(macstack, cut):
    shell(f"editcap {cut} good new")
    assert "header" in macstack("verify new", 2)


@needs_tools
@pytest.mark.parametrize("chop", ["-C 16:1", "-C 20:2", "-L -C -4"])
def test_a_chop_that_moves_or_hides_bytes_blames_nobody(macstack, chop):
    shell(f"editcap {chop} good new")
    assert "INCOMPLETE" in macstack("verify new", 1)


@needs_tools
@pytest.mark.parametrize("seed", range(3))
def test_altered_bytes_blame_nobody(macstack, seed):
    shell(f"editcap -E 0.002 --seed {seed} good new")
    assert "INCOMPLETE" in macstack("verify new", 1)
    assert "bytes were changed" in macstack("decode new")


@pytest.mark.parametrize(
    ("keep", "words"),
    [
        (lambda r: r.mark != Mark.COLLIDED or r.kind != Kind.FRAME, "all who sent in 2 slots"),
        (lambda r: r.kind != Kind.FRAME, "all who sent in 2 slots"),
        (lambda r: r.kind != Kind.FEEDBACK and r.slot < 100, "the feedback of"),
        (lambda r: not 100 <= r.slot < 110, "10 slots in between left no record"),
        (lambda r: r.slot >= 110, "starts mid-run, at slot 110"),
    ],
    ids=["collided", "frames", "feedback", "middle", "start"],
)
def test_a_filter_that_hides_an_offence_gives_no_ok(macstack, keep, words):
    rewrite("bad", keep)
    said = macstack("verify new", 1)
    assert words in said and "INCOMPLETE" in said


def test_a_filter_that_leaves_the_evidence_changes_nothing(macstack):
    rewrite("good", lambda record: record.kind != Kind.SETTINGS)
    assert macstack("verify new") == macstack("verify good")
    rewrite("other", lambda record: record.kind == Kind.FEEDBACK)
    assert macstack("verify new") == macstack("verify other")
    rewrite("tdma", lambda record: 50 <= record.slot < 150)
    assert "only slots 50 to 149" in macstack("verify new")


def test_collisions_are_no_offence_unless_the_protocol_is_known_to_have_turns(macstack):
    rewrite("backoff", lambda record: record.kind == Kind.FRAME)
    assert "no slot could be checked" in macstack("verify new", 1)
    rewrite("bad", lambda record: record.kind == Kind.FRAME)
    assert "slot 106: nodes 2, 3 sent at once" in macstack("verify new --protocol cima", 1)


def test_a_live_readers_gap_is_named(macstack):
    blocks = list(map(as_block, Capture("tdma")))
    write(pcapng.PREAMBLE, *blocks[:50], pcapng.gap_before(blocks[90], 40), *blocks[90:])
    assert "the live reader missed 40 records" in macstack("verify new", 1)


@given(st.data())
def test_no_choice_of_records_blames_a_good_node_or_clears_a_bad_one(data):
    good = list(Capture("good"))
    dropped = data.draw(st.sets(st.sampled_from(good)))
    [verdict] = verify(record for record in good if record not in dropped)
    assert verdict.offences == 0

    bad = list(Capture("bad"))
    dropped = data.draw(st.sets(st.sampled_from([r for r in bad if r.slot in (106, 107)])))
    [verdict] = verify(record for record in bad if record not in dropped)
    assert verdict.offences or verdict.gaps()


def test_an_idle_slot_that_names_a_sender_blames_nobody(macstack):
    records = list(Capture("tdma"))
    idle = next(r for r in records if r.kind == Kind.FEEDBACK and r.mark == 0 and r.slot % 3 == 0)
    records[records.index(idle)] = idle._replace(node=2)
    write(pcapng.PREAMBLE, *map(as_block, records))
    assert f"slot {idle.slot} has an altered record" in macstack("verify new", 1)
