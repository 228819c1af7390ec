"""Slots end with their exchange, and the hub finds how long to wait for an answer."""

import asyncio
import random
import struct
from itertools import pairwise
from statistics import fmean

import pytest

from macstack.core import frames as v2
from macstack.core.answer_times import AnswerTimes
from macstack.lockstep.codec import Decoder, encode
from tests.hub.rig import HUB, Net, Sender, now, simulated

BYTE = 10 / 115_200


def answer_time(net):
    return net.frames(v2.Announce)[-1].answer_time * v2.ANSWER_TIME_UNIT_S


async def rate(sender, seconds=1):
    before = len(sender.confirmed)
    await asyncio.sleep(seconds)
    return (len(sender.confirmed) - before) / seconds


def hold_back_next_data(net, seconds):
    def hold_back(port, frames, data):
        if type(frames[0]) is not v2.Data:
            return data
        net.spoil = lambda port, frames, data: data
        asyncio.get_running_loop().call_later(seconds, net.line.write, port, data)
        return b""

    net.spoil = hold_back


async def saturate(node, to=1):
    while True:
        await node.send(bytes(16), to=to)


@pytest.mark.parametrize(("to", "size"), [(1, 14 + 30), (3, 14 + 30 + 14)])
@simulated
async def test_a_busy_sender_gets_nearly_all_of_the_line(to, size):
    net = Net()
    net.start(net.hub(nodes=3))
    net.start(net.join(3))
    net.start(net.join(2), lambda node: saturate(node, to))
    await asyncio.sleep(1)
    before = len(net.payloads(to))
    await asyncio.sleep(4)
    assert 0.95 < (len(net.payloads(to)) - before) * size * BYTE / 4 < 1


@pytest.mark.parametrize("junk", [b"\xff" * 20, b"\xff" * 20 + b"\0"], ids=["open", "closed"])
@simulated
async def test_a_garbled_slot_ends_one_answer_time_after_its_last_byte(junk):
    net = Net()
    net.spoil = lambda port, frames, data: junk if type(frames[0]) is v2.Data else data
    async with net.hub(answer_time="10ms"), net.join(2) as two:
        await two.send(b"garbled", to=1)
        await asyncio.sleep(0.2)
        two._socket.discard()
    pauses = [
        next_time - time - len(junk) * BYTE
        for (time, _, frame), (next_time, _, _) in pairwise(net.sent)
        if type(frame) is v2.Data
    ]
    assert 0.01 <= pauses[0] < 0.0105


@simulated
async def test_a_rare_packet_among_16_nodes_waits_little_longer_than_its_own_slot():
    net = Net(ports=17)
    waits = []

    async def send_now_and_then(node):
        chance = random.Random(node.id)
        await asyncio.sleep(2)
        while True:
            await asyncio.sleep(chance.expovariate(1))
            await node.send(struct.pack("d8x", now()), to=1)

    for id in range(2, 17):
        net.start(net.join(id), send_now_and_then)
    async with net.hub(nodes=16, protocol="cima-group") as one:
        while now() < 9:
            (sent,) = struct.unpack("d8x", (await anext(one)).payload)
            waits.append(now() - sent)
    half_a_round_of_modbus = 8 * 29 * BYTE  # with no pause at all
    assert fmean(waits) < half_a_round_of_modbus / 3


@pytest.mark.parametrize("usb", [{HUB}, {2}, {3}, {HUB, 2, 3}])
@pytest.mark.parametrize("protocol", ["cima", "cima-group"])
@simulated
async def test_adapters_that_hold_bytes_for_16_ms_need_no_setting(usb, protocol):
    net = Net()
    net.usb = usb
    senders = {2: Sender(to=3, packets=40), 3: Sender(to=2, packets=40)}
    net.start(net.hub(protocol=protocol))
    for id, sender in senders.items():
        net.start(net.join(id), sender)
    for id, sender in senders.items():
        await sender.done.wait()
        assert net.payloads(5 - id) == sender.confirmed and not sender.failed
    # Slots can fall in step with an adapter's timer, and then a shorter wait does for a while.
    waits = [announce.answer_time * v2.ANSWER_TIME_UNIT_S for announce in net.frames(v2.Announce)]
    assert max(wait for wait in waits if wait < AnswerTimes.FIRST_TIMEOUT_S) > 0.016
    assert waits[-1] < 0.055 and now() < 12


@pytest.mark.parametrize("adapter", ["usb", "delay"])
@pytest.mark.parametrize("is_busy", [False, True])
@simulated
async def test_a_slow_node_joins_a_fast_network_and_slows_it_only_while_it_is_there(
    adapter, is_busy
):
    net = Net()
    net.start(net.hub(protocol="cima-group"))
    net.start(net.join(2), saturate if is_busy else None)
    await asyncio.sleep(2.2)
    assert answer_time(net) < 0.002
    if adapter == "usb":
        net.usb.add(3)
    else:
        net.delays[3] = 0.03
    sender = Sender(to=1, packets=10)
    slow = net.start(net.join(3), sender)
    await asyncio.wait_for(sender.done.wait(), 12)
    assert net.payloads(1, src=3) == sender.confirmed and not sender.failed
    await asyncio.sleep(1.1)
    assert answer_time(net) > 0.008
    await net.crash(slow, port=3)
    await asyncio.sleep(5)
    assert answer_time(net) < 0.002


@simulated
async def test_a_line_with_a_long_delay_needs_no_setting():
    net = Net(latency=0.12)
    async with net.hub(nodes=2), net.join(2) as two:
        sender = Sender(to=1, packets=12)
        await sender(two)
    assert len(sender.confirmed) == 12 and 0.24 < answer_time(net) < 0.4


@simulated
async def test_a_slow_destination_that_never_sends_is_waited_for():
    net = Net()
    async with net.hub() as one, net.join(2):
        await asyncio.sleep(4.2)
        net.delays[3] = 0.03
        async with net.join(3):
            await one.send(b"hello", to=3, wait=True)
    assert len(net.frames(v2.Data)) == 1


@simulated
async def test_one_late_answer_does_no_lasting_harm():
    net = Net()
    sender = Sender(to=1)
    net.start(net.hub())
    net.start(net.join(2), sender)
    await asyncio.sleep(1.5)
    before = await rate(sender)
    hold_back_next_data(net, 0.02)
    await asyncio.sleep(0.1)
    assert await rate(sender) >= 0.98 * before and answer_time(net) < 0.002
    assert net.payloads(1)[: len(sender.confirmed)] == sender.confirmed and not sender.failed


def test_stalls_in_three_answers_of_eight_do_not_make_a_node_slow():
    times = AnswerTimes(fixed_s=None, overhead_s=0)
    for milliseconds in (1, 1, 20, 1, 9, 1, 14, 1):
        times.note(2, milliseconds / 1000)
    assert times.answer_time_s == pytest.approx(0.003)


@pytest.mark.parametrize("protocol", ["cima", "cima-group"])
@simulated
async def test_a_busy_node_that_is_held_up_keeps_its_slot_and_a_dead_one_is_awaited_once(protocol):
    net = Net()
    net.start(net.hub(nodes=2, protocol=protocol))
    busy = net.start(net.join(2), saturate)
    await asyncio.sleep(1.5)
    hold_back_next_data(net, 2 * answer_time(net))
    await asyncio.sleep(0.1)
    tries = {(data.slot, data.seq) for data in net.frames(v2.Data, since=1.5)}
    assert len(tries) == len({seq for _, seq in tries}) > 20  # none needed a second slot

    await net.crash(busy, port=2)
    crashed = now()
    await asyncio.sleep(0.1)
    beacons = [time for time, _, frame in net.sent if type(frame) is v2.Beacon and time > crashed]
    slots = [end - start for start, end in pairwise(beacons)]
    assert sum(slot > 1.5 * slots[-1] for slot in slots) <= 1


@simulated
async def test_a_node_that_has_stalled_stays_silent_until_the_next_beacon():
    net = Net()
    async with net.hub(nodes=2, protocol="cima-group", answer_time="2ms"), net.join(2) as two:
        await asyncio.sleep(0.5)
        hear = net.line.listeners[2]
        unread = bytearray()
        net.line.listeners[2] = unread.extend
        await two.send(b"late", to=1)
        while len(Decoder().feed(unread)) < 5:
            await asyncio.sleep(0.0001)
        hear(bytes(unread))
        assert not net.frames(v2.Data)
        net.line.listeners[2] = hear
    assert len(net.frames(v2.Data)) == 1


@pytest.mark.parametrize(("follower", "answers"), [(b"\xff\xff", True), (b"\0\5\x21\1", False)])
@simulated
async def test_a_node_answers_after_stray_bytes_but_not_into_another_frame(follower, answers):
    net = Net()
    async with net.hub(nodes=2), net.join(2) as two:
        await net.crash(asyncio.create_task(asyncio.sleep(1)), port=HUB)
        await asyncio.sleep(0.005)
        await two.send(b"hello", to=1)
        slot = net.frames(v2.Beacon)[-1].slot + 100
        for step in range(3):
            net.line.listeners[2](encode([v2.Beacon(slot + step, 0)]) + follower)
        assert bool(net.frames(v2.Data)) == answers
        two._socket.discard()


@simulated
async def test_a_fixed_answer_time_stays():
    net = Net()
    async with net.hub(answer_time="7ms"), net.join(2):
        await asyncio.sleep(2)
    beacons = [time for time, _, frame in net.sent if type(frame) is v2.Beacon]
    gaps = sorted(after - before for before, after in pairwise(beacons))
    assert gaps[0] == pytest.approx(14 * BYTE + 0.007, abs=1e-4) and answer_time(net) == 0.007


@simulated
async def test_the_slot_time_limits_the_beacons_even_on_a_busy_line():
    net = Net()
    net.start(net.hub(slot_time="20ms"))
    net.start(net.join(2), saturate)
    await asyncio.sleep(2)
    beacons = [time for time, _, frame in net.sent if type(frame) is v2.Beacon]
    assert min(after - before for before, after in pairwise(beacons)) >= 0.02
    assert len(net.payloads(1)) > 60


@simulated
async def test_a_hub_with_nobody_there_waits_long():
    net = Net()
    async with net.hub():
        await asyncio.sleep(2)
    assert 20 < len(net.frames(v2.Beacon)) < 2 / AnswerTimes.FIRST_TIMEOUT_S


@simulated
async def test_everybody_keeps_the_guard():
    net = Net()
    async with net.hub(guard="3ms") as one, net.join(2) as two:
        async with net.join(3) as three:
            await one.send(b"hello", to=2, wait=True)
            await two.send(b"hello", to=3)
            await anext(three)
        await two.flush()  # node 3 left at once, but not before its Ack
    writes = {}
    for time, port, frame in net.sent:
        writes[time, port] = writes.get((time, port), 0) + len(encode([frame]))
    for ((time, _), size), ((next_time, _), _) in pairwise(writes.items()):
        assert next_time - (time + size * BYTE) > 0.00299


@pytest.mark.parametrize("baud", [1200, 9600, 2_000_000])
@simulated
async def test_any_baud_rate_needs_no_other_setting(baud):
    net = Net(baud=baud)
    sender = Sender(to=3, packets=20)
    net.start(net.hub(baud=baud))
    net.start(net.join(3, baud=baud))
    net.start(net.join(2, baud=baud), sender)
    await sender.done.wait()
    assert len(net.frames(v2.Data)) == len(sender.confirmed) == 20


@simulated
async def test_noise_in_a_call_for_new_nodes_slows_no_slot():
    net = Net()

    def add_noise(port, frames, data):
        if type(frames[0]) is v2.Announce and frames[0].called == v2.NEW_NODES and now() > 3:
            asyncio.get_running_loop().call_later(0.04, net.line.write, 5, b"\xff" * 12 + b"\0")
        return data

    net.spoil = lambda port, frames, data: data if port else add_noise(port, frames, data)
    async with net.hub(nodes=16), net.join(2):
        await asyncio.sleep(5)
        assert any(port == 5 for _, port, _ in net.sent) and answer_time(net) < 0.002


@simulated
async def test_slow_nodes_that_join_together_are_called_one_by_one():
    net = Net()
    async with net.hub(nodes=5), net.join(2):
        await asyncio.sleep(2)
        for id in (4, 5):
            net.delays[id] = 0.03
            net.start(net.join(id))
        await asyncio.sleep(3.5)
        assert answer_time(net) > 0.03


@simulated
async def test_a_node_that_vanishes_is_named_even_where_slots_are_long(caplog):
    caplog.set_level("INFO")
    net = Net()
    node = net.start(net.join(3))
    async with net.hub(slot_time="500ms"):
        await asyncio.sleep(30)
        await net.crash(node, port=3)
        await asyncio.sleep(100)
    assert "node 3 no longer answers" in caplog.text


@pytest.mark.parametrize("is_busy", [False, True])
@simulated
async def test_only_a_node_that_does_not_send_is_called(is_busy):
    net = Net()
    net.start(net.hub(nodes=2))
    net.start(net.join(2), saturate if is_busy else None)
    await asyncio.sleep(4.5)
    called = [announce.called for announce in net.frames(v2.Announce, since=1)]
    assert len(called) >= 3 and (2 in called) != is_busy


@pytest.mark.parametrize(("nodes", "calls"), [(2, 2), (3, 5)])
@simulated
async def test_a_full_network_is_seldom_held_up_by_a_call_for_new_nodes(nodes, calls):
    net = Net()
    async with net.hub(nodes=nodes, slot_time="10ms"), net.join(2):
        await asyncio.sleep(19)
    assert [frame.called for frame in net.frames(v2.Announce)].count(v2.NEW_NODES) == calls
