"""A bus as it is in the field: stray bytes, debug text, twins, slow drivers and loose plugs."""

import asyncio

import pytest

from macstack import Scenario
from macstack.core.machine import Outgoing, airtime
from macstack.lockstep.codec import Decoder
from macstack.lockstep.frames import Beacon
from macstack.sim.agent_frames import Query
from tests.simulated_time import Run


def bus(ids=None, line=None, **settings):
    settings = {"nodes": 2, "load": 0.6, "slot_time": "30ms", "slots": 200} | settings
    return Run(Scenario(link="bus", **settings), ids, **(line or {}))


def warnings(report):
    return " ".join(report.warnings)


@pytest.mark.parametrize("echo", [False, True])
@pytest.mark.parametrize(("before", "after"), [(b"\xff", b"\xfe"), (b"", b"tx done\r\n")])
def test_whole_frames_get_through_between_stray_bytes_and_text(before, after, echo):
    run = bus(line={"echo": echo}, guard="200us")
    run.bus.spoil = lambda port, data: before + data + (after if port else b"")
    report, clean = run.play(), bus(guard="200us").play()
    assert (report.delivered, report.collisions) == (clean.delivered, 0)
    assert report.delivered > 100
    assert ('"tx done"' in warnings(report)) == (b"tx" in after)


def test_a_node_waits_for_the_guard_before_it_sends():
    run = bus(guard="8ms", slot_time="50ms")
    beacon_ends = []
    waits = []

    def note(port, data):
        now = asyncio.get_running_loop().time()
        if port:
            waits.append(now - beacon_ends[-1])
        else:
            beacon_ends.append(now + airtime(len(data), run.scenario.baud))
        return data

    run.bus.spoil = note
    run.play()
    assert len(waits) > 100 and 0.008 <= min(waits) < 0.009


def test_two_devices_with_one_id_are_named_when_they_garble_each_other():
    said = warnings(bus(ids=[1, 2, 2]).play())
    assert "every answer of node 2 arrives damaged: two devices may have that id" in said
    assert "node 2 delivered nothing" in said and "too garbled to tell who sent them" in said


def test_two_devices_with_one_id_are_named_when_both_are_heard():
    run = bus(ids=[1, 2, 2])
    # The twin is slower, so its frame comes after the other's, and not on top of it.
    write = run.bus.write
    run.bus.write = lambda port, data: run.later(0.005 if port == 3 else 0, write, port, data)
    assert "two devices have the id 2" in warnings(run.play())


def test_a_driver_that_is_released_too_late_is_named_with_the_guard_that_works():
    def late_release(port, data):
        """The channel's driver goes on holding the line for 3 ms."""
        is_call = port == 0 and isinstance(Decoder().feed(data)[-1], Beacon | Query)
        return data + bytes(35) if is_call else data

    run = bus()
    run.bus.spoil = late_release
    assert "released too late; try --guard 8ms" in warnings(run.play())
    run = bus(guard="8ms", slot_time="50ms")
    run.bus.spoil = late_release
    assert run.play().delivered > 100


def test_packets_that_only_their_destination_missed_are_counted():
    report = bus(line={"noise": 4e-4}, nodes=4, slots=600, load=0.5).play()
    for sender, receiver in zip(report.nodes, report.nodes[1:] + report.nodes[:1], strict=True):
        assert receiver.misses == {"not heard": sender.delivered - receiver.received}
    assert report.missed == sum(node.missed for node in report.nodes) > 20


def test_a_replugged_adapter_is_opened_again():
    run = bus(load=0.3)
    run.at(1, lambda: run.unplug(0))
    run.at(1.6, run.unplugged.clear)
    report = run.play()
    assert "was unplugged for 20 slots" in warnings(report)
    assert (report.failures, report.collisions, report.missed) == ([], 0, 0)
    assert report.queued < 5


def test_an_adapter_that_never_comes_back_fails_the_run_and_no_node():
    run = bus()
    run.at(1, lambda: run.unplug(0))
    assert run.play().failures == ["the bus sim://0 was unplugged, and did not come back"]


def test_programs_on_a_bus_are_no_test_traffic_and_may_leave():
    run = bus(load=0.1)
    for _ in range(20):
        run.at(1, lambda: run.nodes[1].node.send(Outgoing(2, b"own")))
    run.at(5, lambda: run.unplug(1))
    report = run.play()
    assert (report.delay_bound, report.failures) == (None, [])
    assert "node 1 gave no counters at the end" in warnings(report)
