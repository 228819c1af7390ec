"""`verify` and `decode` on runs of a hub, in its own capture and in a listener's."""

import json
import re

import pytest

from macstack.capture import pcapng
from macstack.capture.reader import Capture
from macstack.capture.records import Kind
from macstack.capture.verify import verify
from macstack.cli import main
from macstack.core import frames as v2
from macstack.lockstep.codec import encode
from tests.capture.hub_line import HubLine
from tests.capture.v2_frames import announce, beacon, data, listen


@pytest.fixture
def macstack(capsys, tmp_path, monkeypatch):
    """Runs a command in this process, and returns what it printed with single spaces."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        found = main(line.split())
        said = capsys.readouterr().out
        assert found == status, said
        return re.sub(" +", " ", said)

    return run


@pytest.fixture
def dump(tmp_path):
    return lambda *frames: (tmp_path / "line").write_bytes(encode(frames))


def contents(path):
    records = Capture(str(path))
    return [record[1:6] for record in records if record.kind != Kind.SETTINGS]


@pytest.mark.parametrize(
    "settings",
    [{}, {"own_id": 1}, {"echo": True, "network": 7}, {"faults": ["erase:rate=0.1", "jam:slot=9"]}],
    ids=["plain", "own node", "echo", "faults"],
)
def test_a_correct_run_verifies_and_a_listener_sees_what_the_hub_does(macstack, tmp_path, settings):
    report = HubLine(slots=80, **settings).record(tmp_path)
    said = macstack("verify hub")
    assert "OK: no send out of turn was seen in the 80 slots" in said
    for node in report.nodes:
        assert f"\n{node.id} {node.delivered} 0 0 {node.throughput:.3f}\n" in said
    assert contents(tmp_path / "line") == contents(tmp_path / "hub")
    assert macstack("verify line") == said


def test_a_node_hears_the_whole_line_and_its_echo_counts_once(tmp_path):
    line = HubLine(slots=60, echo=True)
    line.record(tmp_path)
    records = listen(line.tapped[2], node=2)
    headers = [content[:4] for content in contents(tmp_path / "hub")]
    assert [record[1:5] for record in records[1:]] == headers
    [verdict] = verify(records)
    assert (verdict.checked, verdict.gaps()) == (60, [])


@pytest.mark.parametrize("own_id", [0, 2])
def test_the_collisions_of_groups_are_in_order(macstack, tmp_path, own_id):
    report = HubLine(own_id, protocol="cima-group", load=0.5, slots=100).record(tmp_path)
    assert report.collisions > 5
    for name in ("hub", "line"):
        assert "collisions fell to groups" in macstack(f"verify {name}")


def test_a_send_out_of_turn_is_named_and_the_referees_slots_are_checked(macstack, tmp_path):
    HubLine(slots=80, load=0.3, faults=["reboot:node=2,slot=50"]).record(tmp_path)
    for name in ("hub", "line"):
        said = macstack(f"verify {name}", status=1)
        assert "80 slots, 2 collisions" in said and "Note" not in said
        assert "FAILED in slot 55: node 2 sent out of turn; the owner was node 1 (1 such" in said


@pytest.mark.parametrize(("slot", "slots"), [(50, 7), (50, 8), (50, 21), (0, 3)])
def test_nodes_start_afresh_after_lost_beacons(macstack, tmp_path, slot, slots):
    fault = f"lost-beacon:slot={slot},slots={slots}"
    report = HubLine(slots=100, faults=[fault]).record(tmp_path)
    assert "OK: no send out of turn was seen in the 100 slots" in macstack("verify hub")
    assert macstack("decode hub").count("0 idle, with no beacon") == slots
    if slots == 7:
        macstack("verify line")
    else:  # A listener cannot tell lost beacons from its own deafness.
        assert report.collisions and "INCOMPLETE" in macstack("verify line", status=1)


def test_a_snap_length_that_hides_lost_beacons_blames_nobody(tmp_path):
    HubLine(slots=80, faults=["lost-beacon:slot=50,slots=8"]).record(tmp_path)
    records = [
        record._replace(body=record.body[:3], missing=len(record.body) - 3)
        for record in Capture(str(tmp_path / "hub"))
    ]
    [verdict] = verify(records)
    assert (verdict.offences, verdict.checked) == (0, 0)


def test_a_node_that_joins_a_run_is_not_blamed_and_not_passed(macstack, tmp_path):
    HubLine(slots=90, load=0.3, seed=1, slot_time="20ms", starts={2: 0.6}).record(tmp_path)
    for name in ("hub", "line"):
        said = macstack(f"verify {name}", status=1)
        assert "just joined sent out of turn in 1 slot, first node 2" in said
        assert "INCOMPLETE: no send out of turn was seen in the 89 slots" in said


def test_a_newcomer_is_blamed_once_recovery_has_acted(macstack, dump):
    dump(
        *(announce(0), beacon(0), announce(1)),
        *(beacon(1), data(1, src=3), beacon(2, "1", winner=3)),
        *(beacon(3, "e"), beacon(4, "e"), data(4, src=3), beacon(5, "1", winner=3)),
    )
    assert "FAILED in slot 4: node 3 sent out of turn" in macstack("verify line", status=1)


def test_a_second_sender_is_named_though_the_hub_ignores_it(macstack, dump):
    dump(announce(0), beacon(0), data(0, src=1), data(0, src=3), beacon(1, "1", winner=1))
    assert "FAILED in slot 0: node 3 sent out of turn" in macstack("verify line", status=1)
    assert "node 3 L0" in macstack("decode line --draw 0-0")


@pytest.mark.parametrize(("src", "status"), [(1, 0), (3, 1)])
def test_late_data_is_in_order_only_if_its_sender_had_that_turn(macstack, dump, src, status):
    dump(announce(0), beacon(0), beacon(1), data(0, src=src), beacon(2, "e"))
    assert "FAILED" not in macstack("verify line", status=status)


def test_garbled_bytes_are_never_passed(macstack, tmp_path):
    garbled = encode([announce(0), beacon(0)]) + b"\xfe" * 20 + encode([beacon(1, "e")])
    (tmp_path / "line").write_bytes(garbled)
    assert "does not show all who sent in 1 slot" in macstack("verify line", status=1)


def test_a_packet_counts_once_and_only_when_it_is_confirmed(macstack, dump):
    frames = [announce(0, nodes=1), beacon(0)]
    tries = [(2, 0, 0), (2, 0, 2), (2, 0, 1), (2, 0, 1), (2, 1, 1), (0xFFFF, 0, 0), (2, 2, 3)]
    for slot, (dst, seq, receipt) in enumerate(tries):
        frames.append(data(slot, src=1, dst=dst, seq=seq))
        frames.append(beacon(slot + 1, "1", winner=1, receipt=receipt))
    dump(*frames)
    said = macstack("verify line")
    assert "node confirmed broadcast unconfirmed throughput\n1 2 1 3 0.429" in said
    names = ["none", "no room", "taken", "taken", "taken", "none", "too large"]
    assert re.findall("from node 1, receipt: (.*)", macstack("decode line")) == names
    entries = map(json.loads, macstack("decode --json line").splitlines())
    assert [entry["receipt"] for entry in entries if entry["type"] == "feedback"] == names
    assert "node 1 +0 +0 #0 #0 #0 +0 +0" in macstack("decode line --draw 0-6")


def test_data_of_another_slot_is_an_altered_record(macstack, tmp_path):
    frames = [announce(0), beacon(0), data(0, src=1), beacon(1, "1", winner=1)]
    records = listen(frames)
    moved = [record._replace(slot=record.slot + v2.HISTORY) for record in records]
    packets = (pcapng.packet(0, *record[1:6]) for record in moved)
    (tmp_path / "moved").write_bytes(pcapng.PREAMBLE + b"".join(packets))
    assert "slot 8 has an altered record" in macstack("verify moved", status=1)
