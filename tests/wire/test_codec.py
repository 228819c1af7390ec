import zlib

from hypothesis import given
from hypothesis import strategies as st

from macstack.core.frames import MAX_PAYLOAD, Damaged
from macstack.lockstep import frames as wire
from macstack.lockstep.codec import LAYOUTS, MAX_ENCODED, Decoder, encode, pack, unpack, wire_size
from macstack.lockstep.history import add_to_history, pack_history, unpack_history
from macstack.protocols.base import Feedback
from macstack.sim.agent_frames import Query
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
        assert len(decoder.pending) <= MAX_ENCODED + 1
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
    bits = 0
    for feedback in feedbacks:
        bits = add_to_history(bits, feedback)
    assert list(unpack_history(pack_history(bits, len(feedbacks)), len(feedbacks))) == feedbacks
