"""A hub and its nodes on packet radios and on transparent ones, in virtual time."""

import asyncio
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import pytest

import macstack
from macstack.core import frames as v2
from macstack.core.answer_times import RadioTimes
from macstack.sim.air import AirSettings
from tests.hub.programs import HUB, Sender, later
from tests.radio.transparent import TransparentRadio
from tests.support import kiss_encode


class Radio(NamedTuple):
    rate: int
    latency: float
    is_transparent: bool = False


RADIOS = {
    "a fast packet radio": Radio(250_000, 0.001),
    "a modem at 9600": Radio(9600, 0.03),
    "a modem at 1200 with a long key-up": Radio(1200, 0.3),
    "an HC-12": Radio(15_000, 0.03, is_transparent=True),
    "an E32": Radio(2400, 0.3, is_transparent=True),
    "an E32 at its slowest": Radio(300, 0.3, is_transparent=True),
}

pytestmark = pytest.mark.macstack(link="radio", baud=9600)


def with_radios(name, *values, **settings):
    """The parameters of a test whose simulation has the rate of those radios."""
    mark = pytest.mark.macstack(link="radio", baud=RADIOS[name].rate, seed=2, **settings)
    return pytest.param(RADIOS[name], *values, marks=mark, id=" ".join([name, *settings.values()]))


def hand_out(simulation, net, radio):
    """Give each port such a radio. Returns what a hub has to be told of it."""
    if not radio.is_transparent:
        net.use_ports(range(5), latency=radio.latency)
        return {}
    net.ports |= {port: TransparentRadio(simulation, radio.latency) for port in range(5)}
    return {"collisions": "silent"}


def missed_by_hub(simulation, net):
    """A list that grows by each frame from now on that the hub does not get whole."""
    missed = []
    hub = net.ports[HUB].number
    simulation._medium.air.on_miss = lambda radio, data: radio == hub and missed.append(data)
    return missed


def answer_time(net):
    return net.frames("Announce")[-1].answer_time * v2.ANSWER_TIME_UNIT_S


@pytest.mark.parametrize("mtu", [None, 200])
@pytest.mark.parametrize("radio", [with_radios(name) for name in RADIOS])
async def test_the_largest_packet_needs_no_setting_and_no_second_try(simulation, net, radio, mtu):
    settings = hand_out(simulation, net, radio)
    net.start(net.join(3))
    async with (
        net.hub(nodes=3, protocol="cima-group", mtu=mtu, **settings) as one,
        net.join(2) as two,
    ):
        await two.send(b"short", to=3, wait=True)
        missed = missed_by_hub(simulation, net)
        largest = bytes(range(1, 1 + two.max_payload))
        for sender, to in [(two, 3), (one, 3), (one, None), (two, None), (two, 1)]:
            await sender.send(largest, to=to, wait=True)
    assert len(largest) == (mtu or 64)
    assert net.payloads(3) == [b"short", *4 * [largest]]
    assert missed == []


@pytest.mark.parametrize("protocol", ["cima", "cima-last", "cima-group"])
@pytest.mark.parametrize(
    "radio",
    [
        with_radios(name, collisions=collisions)
        for name in ("a modem at 9600", "an E32")
        for collisions in ("silent", "capture")
    ],
)
async def test_a_lossy_network_heals_after_restarts_and_repeats_nothing(
    simulation, net, radio, protocol
):
    settings = hand_out(simulation, net, radio)
    air = simulation._medium.air
    loss = {frozenset((a, b)): 0.03 for a in range(5) for b in range(a)}
    air.settings = replace(air.settings, pair_loss=loss)
    senders = {2: Sender(to=1), 3: Sender(to=4), 4: Sender(to=1)}
    net.start(net.hub(protocol=protocol, **settings))
    for id, sender in senders.items():
        net.start(net.join(id), sender)
    for _ in range(3):
        goals = {sender: len(sender.confirmed) + 8 for sender in senders.values()}
        async with asyncio.timeout(1000):
            while any(len(sender.confirmed) < goal for sender, goal in goals.items()):
                await asyncio.sleep(1)
        net.ports[2].crash()
        net.start(net.join(2), senders[2])
    for id, sender in senders.items():
        sender.check(net.payloads(sender._to, src=id))
    assert not senders[2].errors and not senders[4].errors


async def test_nodes_that_cannot_hear_each_other_share_the_air_but_exchange_nothing(
    simulation, net
):
    simulation.drop(lambda frame: frame.port is net.ports[2], count=None, at=net.ports[3])
    simulation.drop(lambda frame: frame.port is net.ports[3], count=None, at=net.ports[2])
    senders = {id: Sender(to=1, packets=20) for id in (2, 3)}
    net.start(net.hub(nodes=3))
    net.start(net.join(3), senders[3])
    async with net.join(2) as two:
        await senders[2](two)
        with pytest.raises(macstack.MacstackError, match="node 3 did not confirm"):
            await two.send(b"hello", to=3, wait=True)
    assert [len(net.payloads(1, src=id)) for id in senders] == [20, 20]


async def test_a_neighbouring_network_is_named_and_does_not_stop_the_hub(net, caplog):
    beacon = kiss_encode([v2.Beacon(5, 0, network=9)])
    for step in range(40):
        later(0.15 + 0.7 * step, net.ports[5].write, beacon)
    sender = Sender(to=1, packets=30)
    async with net.hub(nodes=2), net.join(2) as two:
        await sender(two)
    assert len(sender.confirmed) == 30
    assert caplog.text.count("another network uses this frequency") == 1


async def test_a_hub_with_nobody_there_seldom_sends(simulation, net):
    async with net.hub():
        await asyncio.sleep(60)
    times = [frame.time for frame in simulation.frames if 20 < frame.time < 60]
    assert min(after - before for before, after in pairwise(times)) >= 4


async def test_nodes_that_start_together_are_found_although_their_answers_collide(simulation, net):
    missed = missed_by_hub(simulation, net)
    for id in (3, 4):
        net.start(net.join(id))
    async with net.hub():
        await asyncio.sleep(10)
    assert len(missed) == 2 and answer_time(net) < 0.2


def test_one_very_late_answer_hardly_slows_the_network():
    times = RadioTimes(None, mtu=64)
    times.note_exchange(2, 0.1, size=36)
    usual = times.answer_time_s
    times.note_exchange(3, 20, size=36)
    assert times.answer_time_s < 3 * usual


async def test_long_packets_shorten_the_idle_slot(simulation, net):
    net.use_ports([HUB, 2], latency=0.1)
    async with net.hub(nodes=2, mtu=200), net.join(2) as two:
        await asyncio.sleep(30)
        before = answer_time(net)
        while simulation.now < 80:
            await two.send(bytes(200), to=1, wait=True)
    longest_exchange = 0.2 + AirSettings(9600).airtime(18) + AirSettings(9600).airtime(211)
    assert longest_exchange < answer_time(net) < 2.2 * longest_exchange < before
