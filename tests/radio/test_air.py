"""The model of the air."""

import pytest

from macstack.sim.air import Air, AirSettings, strength_of
from macstack.virtual.clock import Clock

FRAMES = {radio: b"from radio %d" % radio for radio in range(4)}


def heard(sends, **settings):
    """`sends` has each frame's time and sender. Returns what each radio hears."""
    clock = Clock()
    air = Air(AirSettings(9600, **settings), clock)
    result = {radio: [] for radio in FRAMES}
    air.listeners = {radio: frames.append for radio, frames in result.items()}
    for time, sender in sends:
        clock.call_later(time, air.send, sender, FRAMES[sender])
    while clock.step():
        pass
    return result


def test_a_frame_arrives_after_the_latency_and_its_airtime_and_a_long_one_never():
    clock = Clock()
    air = Air(AirSettings(9600, latency=0.05, frame_limit=40), clock)
    times = []
    air.listeners[2] = lambda data: times.append(clock.now)
    for size in (40, 41, 16):
        air.send(1, bytes(size))
    while clock.step():
        pass
    assert times == pytest.approx([0.05 + 0.04, 0.05 + 0.04 + 0.02], abs=1e-4)


@pytest.mark.parametrize("collisions", ["silent", "capture", "garbled"])
def test_what_a_collision_is_heard_as(collisions):
    stronger = FRAMES[max((1, 2), key=lambda radio: strength_of(radio, 1))]
    result = heard([(0, 1), (0.015, 2)], collisions=collisions)
    assert result[1] == result[2] == []
    if collisions == "garbled":
        [frame] = result[0]
        assert frame != stronger and frame[:-1] == stronger[:-1]
    else:
        assert result[0] == ([stronger] if collisions == "capture" else [])


def test_a_radio_that_is_out_of_range_neither_reaches_nor_disturbs():
    result = heard([(0, 1), (0, 2)], pair_loss={frozenset((2, 3)): 1})
    assert (result[0], result[3]) == ([], [FRAMES[1]])


def test_each_pair_has_its_own_loss():
    result = heard(400 * [(0, 1)], pair_loss={frozenset((1, 2)): 0.25})
    assert len(result[0]) == 400 and 270 < len(result[2]) < 330
