"""What a passive listener makes of a line of wire version 2."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_sim import Bus
from macstack.capture.describe import as_line, as_object
from macstack.capture.reader import Capture
from macstack.capture.records import Kind
from macstack.capture.verify import verify
from macstack.core import frames as v2
from macstack.core.frames import Damaged
from macstack.lockstep import frames as v1
from macstack.lockstep.codec import pack
from macstack.sim.agent_frames import Query
from tests.capture.test_extcap import capture
from tests.capture.v2_frames import announce, beacon, data, listen
from tests.support import wait_for


def idle(first, end, network=0):
    return [beacon(slot, network=network) for slot in range(first, end)]


def entries(records, type):
    return [entry for entry in map(as_object, records) if entry["type"] == type]


def slots_by_run(frames):
    return [(verdict.first_slot, verdict.last_slot) for verdict in verify(listen(frames))]


def marks(records):
    return [(entry["slot"], entry["mark"]) for entry in entries(records, "data")]


@pytest.mark.parametrize("first", [5, 3 * 65536 - 2, 2**32 - 2])
def test_slots_before_the_first_announce_get_their_numbers_from_it(first):
    frames = [data(first - 1, src=1), *idle(first, first + 4), announce((first + 4) % 2**32)]
    records = listen([*frames, beacon(first + 4)])
    numbers = [entry["slot"] for entry in entries(records, "feedback")]
    assert numbers == [(first + step) % 2**32 for step in range(4)]
    assert marks(records) == [(first, "control")]
    assert records[0].settings().items() >= {"wire": 2, "network": 0, "nodes": 4}.items()


def test_a_record_has_the_time_at_which_its_frame_was_heard():
    frames = [beacon(5), data(5, src=1), beacon(6, "1", winner=1), announce(7), beacon(7)]
    records = listen(frames)
    assert [record.time for record in records if record.kind == Kind.FRAME] == [1, 2, 3, 4, 5]
    assert [record.time for record in records if record.kind != Kind.FRAME] == [1, 3, 4]


def test_with_no_announce_the_slots_are_shown_and_none_is_passed():
    [verdict] = verify(listen(idle(0, 5)))
    assert (verdict.slots, verdict.checked) == (4, 0)
    assert verdict.gaps() == ["turns were not checked: no Announce was heard to name the network"]


def test_data_finds_its_slot_when_beacons_are_missed():
    frames = [announce(0), beacon(0), data(0, src=1), data(2, src=3), data(1, src=2)]
    records = listen([*frames, beacon(3, "101", winner=3, receipt=1)])
    assert marks(records) == [(0, "success"), (2, "success"), (2, "late")]
    told = [(e["feedback"], e["sender"], e["receipt"]) for e in entries(records, "feedback")]
    assert told == [("1", 1, "unknown"), ("0", None, None), ("1", 3, "taken")]


@pytest.mark.parametrize("history", ["e0", "10"])
def test_a_slot_whose_sender_may_have_been_missed_is_not_passed(history):
    [verdict] = verify(listen([announce(0), beacon(0), beacon(2, history)]))
    assert (verdict.checked, verdict.without_senders) == (1, 1)


def test_a_node_cannot_check_a_collision_in_which_it_sent():
    frames = [announce(0), beacon(0), data(0, src=1), beacon(1, "e")]
    assert [next(verify(listen(frames, node=node))).checked for node in (0, 1, 2)] == [1, 0, 1]


def test_a_long_gap_stays_in_its_run():
    frames = [announce(0), *idle(0, 3), *idle(70_000, 70_003), announce(70_003), beacon(70_003)]
    [verdict] = verify(listen(frames))
    assert (verdict.slots, verdict.last_slot, verdict.missing) == (5, 70_002, 69_998)


@pytest.mark.parametrize(
    "restart",
    [
        [announce(0), *idle(0, 4)],
        [v2.End(40_002, 0, done=1), announce(0), *idle(0, 4)],
        [*idle(0, 3), announce(3), beacon(3)],
    ],
    ids=["killed", "ended", "its first Announce is missed"],
)
def test_a_new_hub_starts_a_new_run(restart):
    runs = slots_by_run([announce(40_000), *idle(40_000, 40_003), *restart])
    assert runs == [(40_000, 40_001), (0, 2)]


def test_an_end_closes_a_slot_and_opens_none():
    frames = [announce(0), beacon(0), data(0, src=1), v2.End(1, 1, winner=1, receipt=1)]
    [verdict] = verify(listen([*frames, Query(1), frames[-1], beacon(1, "1"), beacon(2)]))
    assert (verdict.checked, verdict.receipts.confirmed, verdict.gaps()) == (2, {1: 1}, [])


def test_strangers_are_shown_and_have_no_part_in_the_slots():
    strangers = [
        announce(900, nodes=9, network=5),
        beacon(900, "e", network=5),
        data(0, src=3, network=5),
        v2.End(901, 0, network=5),
        v1.Beacon(0, 2, 1, 2, 16, 0, 0, 0, 0, bytes(8)),
        v1.Data(0, 3, 2, 0, 0, 0, 0, 0, 0, b""),
        data(0, src=200),
    ]
    frames = [announce(0), beacon(0), *strangers, beacon(1), beacon(2)]
    records = listen(frames)
    assert [r.body for r in records if r.kind == Kind.FRAME] == list(map(pack, frames))
    assert marks(records) == 3 * [(0, "refused")]
    [verdict] = verify(records)
    assert (verdict.checked, verdict.offences, verdict.gaps()) == (2, 0, [])


def test_a_node_follows_only_its_own_network():
    frames = [announce(0, network=5), *idle(0, 20, network=5), announce(0), *idle(0, 3)]
    [verdict] = verify(listen(frames, node=1, network=0))
    assert verdict.checked == 2


def test_it_follows_whoever_takes_over_the_line_from_the_first_slot():
    old = [v1.Beacon(slot, 2, 1, 2, 16, 0, 0, 0, 0, bytes(8)) for slot in range(20)]
    frames = [*old, announce(0), *idle(0, 21), announce(0, network=5), *idle(0, 22, 5), *old]
    assert slots_by_run(frames) == [(0, 18), (0, 19), (0, 20), (0, 18)]


SLOTS = st.integers(0, 20) | st.sampled_from([65_535, 65_536, 2**32 - 1])
SMALL = st.integers(0, 5)
NETWORKS = st.sampled_from([0, 0, 0, 1])
FRAMES = st.one_of(
    st.builds(announce, SLOTS, SMALL, st.sampled_from(["cima", "cima-group", ""]), NETWORKS),
    st.builds(beacon, SLOTS, st.text("01e3", min_size=1, max_size=8), SMALL, SMALL, NETWORKS),
    st.builds(data, SLOTS, SMALL, SMALL, SMALL, NETWORKS),
    st.builds(lambda slot: v2.End(slot, 0), SMALL),
    st.builds(Damaged, st.binary(max_size=12), st.just("bad CRC"), st.just(1)),
)


@given(st.lists(FRAMES, max_size=40, unique_by=pack))
def test_any_frames_are_written_once_in_order_and_can_be_read(frames):
    records = listen(frames)
    assert [r.body for r in records if r.kind == Kind.FRAME] == list(map(pack, frames))
    assert all(as_line(record).isprintable() for record in records)
    assert all(verdict.slots for verdict in verify(records))


def test_the_hub_a_node_and_the_bus_interface_record_the_same_slots(cli, tmp_path):
    """In real time, so an answer may be late, and then a listener may miss a beacon."""
    with Bus(3) as bus:
        capture(cli, "macstack-bus", "--port", bus.ports[2], fifo="passive")
        node = cli.start(f"node --id 1 --connect {bus.ports[1]} --network 9 --capture node")
        hub = cli.start(f"hub {bus.ports[0]} --nodes 2 --network 9 --load 0.5 --capture hub")

        def feedback(name):
            told = entries(Capture(str(tmp_path / name)), "feedback")
            return {(entry["slot"], entry["feedback"]) for entry in told}

        def has_success(name):
            path = tmp_path / name
            return (
                path.exists()
                and path.stat().st_size > 5000
                and "1" in dict(feedback(name)).values()
            )

        wait_for(lambda: has_success("node") and has_success("passive"))
        hub.terminate()
        hub.wait()
        node.terminate()
        node.wait()
    for name in ("hub", "node", "passive"):
        assert feedback(name) <= feedback("hub")
        [settings, *_] = entries(Capture(str(tmp_path / name)), "settings")
        assert settings["settings"].items() >= {"wire": 2, "network": 9}.items()
