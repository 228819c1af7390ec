"""A hub and its nodes on packet radios and on transparent ones, in simulated time."""

import asyncio
from itertools import pairwise

import pytest

import macstack
from macstack.core import frames as v2
from macstack.core.answer_times import RadioTimes
from macstack.lockstep.codec import pack
from tests.hub.rig import Sender, now, simulated
from tests.radio.rig import Radios

RADIOS = {
    "a fast packet radio": {"rate": 250_000, "latency": 0.001},
    "a modem at 9600": {"latency": 0.03},
    "a modem at 1200 with a long key-up": {"rate": 1200, "latency": 0.3},
    "an HC-12": {"is_transparent": True, "rate": 15_000, "latency": 0.03},
    "an E32": {"is_transparent": True, "rate": 2400, "latency": 0.3},
    "an E32 at its slowest": {"is_transparent": True, "rate": 300, "latency": 0.3},
}


def answer_time(net):
    return net.frames(v2.Announce)[-1].answer_time * v2.ANSWER_TIME_UNIT_S


@pytest.mark.parametrize("mtu", [None, 200])
@pytest.mark.parametrize("kind", RADIOS)
@simulated
async def test_the_largest_packet_needs_no_setting_and_no_second_try(kind, mtu):
    net = Radios(**RADIOS[kind])
    net.start(net.join(3))
    async with net.hub(nodes=3, protocol="cima-group", mtu=mtu) as one, net.join(2) as two:
        await two.send(b"short", to=3, wait=True)
        net.missed_by_hub.clear()
        largest = bytes(range(1, 1 + two.max_payload))
        for sender, to in [(two, 3), (one, 3), (one, None), (two, None), (two, 1)]:
            await sender.send(largest, to=to, wait=True)
    assert len(largest) == (mtu or 64)
    assert net.payloads(3) == [b"short", *4 * [largest]]
    assert net.missed_by_hub == []


@pytest.mark.parametrize("collisions", ["silent", "capture"])
@pytest.mark.parametrize("protocol", ["cima", "cima-last", "cima-group"])
@pytest.mark.parametrize("kind", ["a modem at 9600", "an E32"])
@simulated
async def test_a_lossy_network_heals_after_restarts_and_repeats_nothing(kind, protocol, collisions):
    loss = {frozenset((a, b)): 0.03 for a in range(5) for b in range(a)}
    net = Radios(**RADIOS[kind], collisions=collisions, pair_loss=loss)
    senders = {2: Sender(to=1), 3: Sender(to=4), 4: Sender(to=1)}
    net.start(net.hub(protocol=protocol))
    tasks = {id: net.start(net.join(id), sender) for id, sender in senders.items()}
    for _ in range(3):
        goals = {sender: len(sender.confirmed) + 8 for sender in senders.values()}
        while any(len(sender.confirmed) < goal for sender, goal in goals.items()):
            await asyncio.sleep(1)
        await net.crash(tasks[2], port=2)
        tasks[2] = net.start(net.join(2), senders[2])
    for id, sender in senders.items():
        sender.check(net.payloads(sender._to, src=id))
    assert not senders[2].failed and not senders[4].failed


@simulated
async def test_nodes_that_cannot_hear_each_other_share_the_air_but_exchange_nothing():
    net = Radios(pair_loss={frozenset((2, 3)): 1})
    senders = {id: Sender(to=1, packets=20) for id in (2, 3)}
    net.start(net.hub(nodes=3))
    net.start(net.join(3), senders[3])
    async with net.join(2) as two:
        await senders[2](two)
        with pytest.raises(macstack.MacstackError, match="node 3 did not confirm"):
            await two.send(b"hello", to=3, wait=True)
    assert [len(net.payloads(1, src=id)) for id in senders] == [20, 20]


@simulated
async def test_a_neighbouring_network_is_named_and_does_not_stop_the_hub(caplog):
    net = Radios()
    beacon = pack(v2.Beacon(5, 0, network=9))
    for step in range(40):
        asyncio.get_running_loop().call_at(0.15 + 0.7 * step, net.air.send, 5, beacon)
    sender = Sender(to=1, packets=30)
    async with net.hub(nodes=2), net.join(2) as two:
        await sender(two)
    assert len(sender.confirmed) == 30
    assert caplog.text.count("another network uses this frequency") == 1


@simulated
async def test_a_hub_with_nobody_there_seldom_sends():
    net = Radios()
    async with net.hub():
        await asyncio.sleep(60)
    times = [time for time, _, _ in net.on_air if 20 < time < 60]
    assert min(after - before for before, after in pairwise(times)) >= 4


@simulated
async def test_nodes_that_start_together_are_found_although_their_answers_collide():
    net = Radios()
    for id in (3, 4):
        net.start(net.join(id))
    async with net.hub():
        await asyncio.sleep(10)
    assert len(net.missed_by_hub) == 2 and answer_time(net) < 0.2


def test_one_very_late_answer_hardly_slows_the_network():
    times = RadioTimes(None, mtu=64)
    times.note_exchange(2, 0.1, size=36)
    usual = times.answer_time_s
    times.note_exchange(3, 20, size=36)
    assert times.answer_time_s < 3 * usual


@simulated
async def test_long_packets_shorten_the_idle_slot():
    net = Radios(latency=0.1)
    async with net.hub(nodes=2, mtu=200), net.join(2) as two:
        await asyncio.sleep(30)
        before = answer_time(net)
        while now() < 80:
            await two.send(bytes(200), to=1, wait=True)
    longest_exchange = 0.2 + net.air.settings.airtime(18) + net.air.settings.airtime(211)
    assert longest_exchange < answer_time(net) < 2.2 * longest_exchange < before
