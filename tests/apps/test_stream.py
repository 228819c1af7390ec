"""The confirmed stream between two pipes, over a network that is only two lossy queues."""

from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from macstack import MacstackError
from macstack.net.pipe import segments
from macstack.net.pipe.stream import SILENT_AFTER, WINDOW, Stream

PAYLOAD = 12


class End:
    def __init__(self, run, data):
        self.stream = Stream(run, peer=9, max_payload=PAYLOAD)
        self.input, self.output, self.unwritten = bytearray(data), bytearray(), []

    def speak(self):
        sender, size = self.stream.sender, self.stream.chunk_size
        if sender.has_room and not sender.ended:
            sender.add(bytes(self.input[:size]))
            del self.input[:size]
        segment = self.stream.next_segment()
        if not segment:
            self.stream.tick()
        return segment and segments.pack(segment)

    def hear(self, payload):
        assert len(payload) <= PAYLOAD
        self.unwritten += self.stream.receive(segments.unpack(payload))

    def write(self):
        self.output += b"".join(self.unwritten)
        self.stream.wrote(len(self.unwritten))
        self.unwritten = []


def exchange(one, two, rounds, lost=lambda: False, writes=lambda: True):
    for _ in range(rounds):
        for speaker, listener in ((one, two), (two, one)):
            if not speaker.stream.is_closed and (payload := speaker.speak()) and not lost():
                listener.hear(payload)
            if listener.unwritten and writes():
                listener.write()
        if one.stream.is_closed and two.stream.is_closed:
            return


@given(st.integers(0, 3000), st.integers(0, 3000), st.floats(0, 0.2), st.integers(0, 999))
def test_both_copies_are_whole_whatever_is_lost(size, other_size, loss, seed):
    draw = Random(seed)
    data, other_data = draw.randbytes(size), draw.randbytes(other_size)
    one, two = End(1, data), End(2, other_data)
    exchange(one, two, 20_000, lambda: draw.random() < loss, lambda: draw.random() < 0.3)
    assert one.stream.is_closed and two.stream.is_closed
    assert (two.output, one.output) == (data, other_data)


def test_chunk_numbers_wrap():
    draw = Random(1)
    data = draw.randbytes(70_000 * 9)
    one, two = End(1, data), End(2, b"")
    exchange(one, two, 200_000, lambda: draw.random() < 0.01)
    assert one.stream.is_complete and two.output == data


def test_a_reader_that_pauses_stops_the_sender_for_as_long_as_it_likes():
    one, two = End(1, bytes(100_000)), End(2, b"")
    exchange(one, two, 20 * SILENT_AFTER, writes=lambda: False)
    assert len(two.unwritten) == WINDOW
    assert len(one.input) == 100_000 - WINDOW * one.stream.chunk_size
    exchange(one, two, 100_000)
    assert len(two.output) == 100_000


def test_nothing_is_complete_until_it_has_been_written():
    one, two = End(1, b"short"), End(2, b"")
    exchange(one, two, 100, writes=lambda: False)
    assert not one.stream.is_complete and not two.stream.is_complete


def test_a_second_run_of_one_end_is_never_joined_to_the_first():
    one, two = End(1, bytes(5000)), End(2, b"")
    exchange(one, two, 50)
    with pytest.raises(MacstackError, match="node 9 was restarted"):
        exchange(End(3, bytes(5000)), two, 50)


def test_silence_ends_a_transfer_but_not_the_wait_for_one():
    one, two = End(1, bytes(5000)), End(2, b"")
    exchange(one, two, 3 * SILENT_AFTER, lost=lambda: True)
    exchange(one, two, 50)
    with pytest.raises(MacstackError, match="stopped answering"):
        exchange(one, two, 3 * SILENT_AFTER, lost=lambda: True)


def test_a_chunk_from_an_impostor_is_caught_at_the_end():
    one, two = End(1, bytes(500)), End(2, b"")
    exchange(one, two, 10)
    next_number = one.stream.sender.sent
    two.hear(segments.pack(segments.Chunk(next_number, b"not yours")))
    with pytest.raises(MacstackError, match="not what was sent"):
        exchange(one, two, 200)
