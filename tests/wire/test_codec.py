import zlib

from hypothesis import given
from hypothesis import strategies as st

from macstack.core import frames as v2
from macstack.core.frames import MAX_PAYLOAD, Damaged
from macstack.core.framing import MAX_ENCODED
from macstack.core.slots import SlotHistory
from macstack.lockstep import frames as wire
from macstack.lockstep.codec import LAYOUTS, Decoder, encode, pack, unpack, wire_size
from macstack.lockstep.history import (
    HISTORY,
    MAX_HISTORY,
    SLOTS_A_BYTE,
    pack_history,
    unpack_history,
)
from macstack.protocols.base import Feedback
from macstack.protocols.referee import Referee
from macstack.sim.agent_frames import AgentFrame, Query, as_foreign, from_foreign
from macstack.sim.fault_schedule import BEACON_BITS
from tests.strategies import frames


@given(frames)
def test_the_bytes_are_those_that_construct_builds_and_parses(frame):
    layout, raw = LAYOUTS[type(frame)], pack(frame)
    assert raw[1:-4] == layout.construct.build(frame._asdict())
    parsed = layout.construct.parse(raw[1:-4])
    assert unpack(raw)._asdict() == {name: parsed[name] for name in frame._fields}
    assert type(unpack(raw)) is type(frame)
    assert len(encode([frame])) <= wire_size(type(frame), len(frame[-1]) if layout.has_rest else 0)


@given(st.lists(frames | st.binary(max_size=3000), max_size=6), st.integers(1, 700))
def test_frames_are_found_after_any_junk_however_the_reads_fall(parts, read):
    stream = b"".join(part if type(part) is bytes else encode([part]) for part in parts)
    whole = Decoder().feed(stream)
    assert [f for f in whole if type(f) is not Damaged] == [
        part for part in parts if type(part) is not bytes
    ]
    for size in (1, read):
        decoder = Decoder()
        pieces = (stream[start : start + size] for start in range(0, len(stream), size))
        assert [frame for piece in pieces for frame in decoder.feed(piece)] == whole


def test_endless_junk_does_not_grow_the_buffer():
    decoder = Decoder()
    for _ in range(200):
        assert decoder.feed(b"x" * 5000) == []
        assert len(decoder.framing.pending) <= MAX_ENCODED + 1
    junk, frame = decoder.feed(encode([Query(3)]))
    assert (junk.problem, frame) == ("too long", Query(3))


def test_the_largest_frame_passes():
    data = wire.Data(*[0x01010101], *[0x0101] * 4, 1, 0x0101, 1, 1, b"\1" * MAX_PAYLOAD)
    assert Decoder().feed(encode([data])) == [data]


@given(frames, st.integers(0, 10_000))
def test_any_wrong_bit_is_caught(frame, bit):
    raw = bytearray(pack(frame))
    raw[bit // 8 % len(raw)] ^= 1 << (bit % 8)
    assert unpack(bytes(raw)).problem == "bad CRC"


@given(st.integers(0x10, 0x2F), st.binary(max_size=60))
def test_a_good_crc_around_anything_is_a_whole_frame_or_damage(head, body):
    raw = bytes([head]) + body
    frame = unpack(raw + zlib.crc32(raw).to_bytes(4, "little"))
    if type(frame) is Damaged:
        assert frame.version == (head >> 4)
    else:
        assert raw.startswith(pack(frame)[:-4])


@given(st.lists(st.sampled_from(Feedback), min_size=1, max_size=256))
def test_history_comes_back_in_order(feedbacks):
    slots = SlotHistory(first_slot=0, referee=Referee(None), depth=MAX_HISTORY)
    for feedback in feedbacks:
        slots.advance(feedback, winner=0)
    bits = slots.history
    assert list(unpack_history(pack_history(bits, len(feedbacks)), len(feedbacks))) == feedbacks


def test_what_the_lower_layers_know_of_wire_1_is_right():
    heads = {kind: layout.head[0] for kind, layout in LAYOUTS.items()}
    assert list(heads.values()) == list(v2.WIRE_1_HEADS)
    assert heads[wire.Beacon] == v2.WIRE_1_BEACON
    assert heads[wire.Invite] == v2.WIRE_1_INVITE
    assert heads[wire.Hello] == v2.WIRE_1_HELLO
    assert heads[Query] == v2.WIRE_1_QUERY
    assert wire_size(wire.Data, MAX_PAYLOAD) - 2 == MAX_ENCODED
    assert 8 * wire_size(wire.Beacon, HISTORY // SLOTS_A_BYTE) == BEACON_BITS


@given(frames)
def test_the_agents_frames_are_the_same_on_both_wires(frame):
    foreign = v2.unpack(pack(frame))
    if isinstance(frame, AgentFrame):
        assert as_foreign(frame) == foreign
        assert (type(from_foreign(foreign)), from_foreign(foreign)) == (type(frame), frame)
    else:
        assert from_foreign(foreign) is None
