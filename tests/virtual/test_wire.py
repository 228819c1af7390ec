"""The model of a line, which both clocks use."""

from collections import defaultdict
from random import Random

import pytest

from macstack.sim.wire import Wire


def new_wire(ports, noise=0, echo=False):
    """A byte takes a millisecond."""
    wire = Wire(10_000, noise, Random(1))
    for port in range(ports):
        wire.connect(port, echo)
    return wire


def heard(wire, now):
    by_port = defaultdict(bytes)
    for ports, data in wire.advance(now):
        for port in ports:
            by_port[port] += data
    return by_port


def test_bytes_take_their_time_also_after_a_silence():
    wire = new_wire(2)
    wire.advance(5.0)
    wire.write(0, b"abcd")
    assert heard(wire, 5.0009) == {}
    assert heard(wire, 5.0025) == {1: b"ab"}
    assert heard(wire, 5.004) == {1: b"cd"}


@pytest.mark.parametrize("echo", [False, True])
def test_only_the_bytes_that_overlap_are_garbled(echo):
    wire = new_wire(3, echo=echo)
    wire.write(0, b"same same, then alone")
    wire.write(1, b"same same")
    result = heard(wire, 1)
    assert result[2][:9] != b"same same" and result[2][9:] == b", then alone"
    assert result.get(0) == (result[2] if echo else None)


def test_noise_has_its_rate_and_strikes_each_listener_separately():
    wire = new_wire(3, noise=0.001)
    wire.write(0, bytes(100_000))
    result = heard(wire, 1000)
    for port in (1, 2):
        assert 700 < int.from_bytes(result[port]).bit_count() < 900
    assert result[1] != result[2]
