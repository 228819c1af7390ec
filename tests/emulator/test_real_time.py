"""The rules of real time, in simulated time."""

import pytest

from macstack import Scenario
from macstack.sim.watcher import Watcher
from tests.simulated_time import Run, Timer


class SlotEnds(Watcher):
    def __init__(self):
        self.times = []

    def on_slot(self, slot, feedback, sender):
        self.times.append(Timer().now())


def cables(latency=0, **settings):
    return Run(Scenario(link="serial", nodes=2, baud=1_000_000, **settings), latency=latency)


def test_a_slow_adapter_makes_late_frames_and_gets_advice_that_works():
    report = cables(0.008, slot_time="5ms", slots=200).play()
    assert report.late > 20 and report.delivered == report.successes == 0
    assert report.queued == report.arrived
    assert report.nodes[0].answer_time_us.p50 >= 16_000
    assert "round trip" in report.warnings[0] and "USB adapters" in report.warnings[0]
    assert "the frames came after their slots had ended" in report.warnings[1]
    advised = report.warnings[0].rpartition("try --slot-time ")[2]
    assert cables(0.008, slot_time=advised, slots=200).play().late_slots == 0


def test_a_late_frame_is_sent_again_and_never_applied_to_another_slot():
    run = cables(slot_time="20ms", slots=300, rates=[0, 0.5])
    cable, write = run.lines[2], run.lines[2].write

    def dawdle(port, data):
        beacon = run.nodes[2].node.client.node.beacon
        is_slow = port == 2 and beacon and beacon.slot % 20 == 5
        run.later(0.03 if is_slow else 0, write, port, data)

    cable.write = dawdle
    report = run.play()
    assert report.late > 3 and report.late_slots == 15
    assert report.delivered == report.nodes[0].received > 0.95 * report.arrived
    assert (report.collisions, report.duplicates) == (0, 0)


@pytest.mark.parametrize("link", ["serial", "bus"])
def test_a_stall_shifts_no_slot_and_is_blamed_on_the_channel(link):
    run = Run(Scenario(link=link, nodes=2, load=0.5, slot_time="20ms", slots=150))
    run.medium.channel.add_watcher(ends := SlotEnds())
    run.at(1.003, lambda: run.stall(0.5))
    report = run.play()
    assert 24 <= report.skipped_slots <= 25
    assert "the channel itself fell behind" in report.warnings[0]
    assert "round trip" not in report.warnings[0]
    assert ends.times[-1] - ends.times[9] == pytest.approx(140 * 0.02, abs=1e-4)
