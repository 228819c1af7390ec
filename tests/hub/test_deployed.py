"""A deployed node minds its own business, whatever else is on its line."""

import asyncio
import sys
from types import SimpleNamespace

import pytest

import macstack
from macstack.core import frames as v2
from macstack.lockstep import frames as v1
from macstack.lockstep.codec import encode
from macstack.sim.agent_frames import Offer, Query, Reset
from macstack.sim.network import Mode
from tests.core.machines import of_unknown_kind
from tests.hub.programs import HUB, Sender

INVITE = v1.Invite(b"n" * 16)
BUS_BEACON = v1.Beacon(0, 4, 1, Mode.BUS, 256, 0, 0, 0, 0, bytes(8))


def strays(node):
    orders = [Offer(node, 3, 16, 0, 10**6), Reset(node, 1, 0), Reset(node, 2, 0), Query(node)]
    return [*orders, INVITE, INVITE, BUS_BEACON, v1.Bye(v1.Reason.DONE), of_unknown_kind(0x31)]


async def meet_a_channel(simulation, net):
    """Node 2 follows wire 1 for a moment, and so has its code loaded."""
    await asyncio.sleep(0.01)
    net.ports[2].hear(encode([INVITE]))
    assert net.frames("Hello")
    simulation.frames.clear()


@pytest.mark.parametrize("has_met_channel", [False, True])
async def test_no_test_frame_moves_a_program(simulation, net, has_met_channel):
    async def send_many(node):
        for number in range(20):
            await node.send(bytes([number]), to=3)
        for frame in strays(node.id):
            net.ports[HUB if node.id == 1 else node.id].hear(encode([frame]))
        await node.flush()

    net.start(net.join(3))
    two = net.start(net.join(2), send_many)
    if has_met_channel:
        await meet_a_channel(simulation, net)
    one = net.start(net.hub(), send_many)
    await asyncio.sleep(3)
    assert not one.done() and not two.done()
    assert net.payloads(3, src=1) == net.payloads(3, src=2) == [bytes([n]) for n in range(20)]
    assert not any(data.flags & v2.FLAG_TEST for data in net.frames("Data"))
    assert not net.frames("Status") and not net.frames("Hello")


async def test_a_queue_goes_from_a_dead_hub_to_a_channel_and_on_to_the_next_hub(net):
    net.start(net.hub())
    async with net.join(2) as two:
        net.ports[HUB].crash()
        await two.send(b"first", to=1)
        await two.send(b"second", to=1)
        await asyncio.sleep(5.1)
        beacon = BUS_BEACON._replace(slot=1, protocol=v2.protocol_code("tdma"))
        net.ports[5].write(encode([beacon]))
        await asyncio.sleep(0.1)
        [data] = net.frames("Data")
        net.ports[5].write(encode([beacon._replace(slot=2, ack_node=2, ack_boot=data.boot)]))
        await asyncio.sleep(0.1)
        net.start(net.hub())
    assert (data.payload, net.payloads(1)) == (b"first", [b"second"])


@pytest.mark.parametrize("persist", [False, True])
async def test_only_a_program_that_persists_outlasts_a_hubs_run(net, persist):
    sender = Sender(to=1, pause=0.05)
    program = net.start(net.join(2, persist=persist), sender if persist else None)
    scenario = macstack.Scenario(link="rs485", nodes=2, load=0, slots=200)
    await net.hub_command(scenario, ids=[1])
    await asyncio.sleep(10)
    assert program.done() != persist
    net.start(net.hub())
    await asyncio.sleep(2)
    assert bool(net.payloads(1)) == persist and not sender.failed


async def test_the_report_says_why_a_program_delivers_no_test_traffic(net):
    net.start(net.join(2))
    report = await net.hub_command(
        macstack.Scenario(link="rs485", nodes=2, load=0.2, slots=300), ids=[1]
    )
    assert report.nodes[0].delivered > 10
    [warning] = [warning for warning in report.warnings if "delivered nothing" in warning]
    assert warning.startswith("node 2 delivered nothing: it has sent no test packet; a program")


async def test_an_invite_after_the_hubs_end_does_not_open_the_queue_to_a_reset(net):
    hub = net.start(net.hub())
    async with net.join(2, persist=True) as two:
        hub.cancel()
        await asyncio.sleep(0.1)
        await two.send(b"kept", to=1)
        for frame in [INVITE, INVITE, *strays(2)[:4]]:
            net.ports[2].hear(encode([frame]))
        assert net.frames("Hello") and not net.frames("Status")
        net.start(net.hub())
    assert net.payloads(1) == [b"kept"]


class Crashing(macstack.Schedule):
    """Node 2 owns every slot, and the copy of `victim` raises at the first success."""

    victim = None

    def owner(self, slot):
        return 2

    def hear(self, slot, feedback):
        if feedback is macstack.Feedback.SUCCESS and self.node == self.victim:
            raise ZeroDivisionError


@pytest.mark.parametrize("victim", [1, 2])
async def test_a_protocol_that_raises_does_not_cost_the_fate_of_a_packet(net, victim, monkeypatch):
    monkeypatch.setattr(Crashing, "victim", victim)
    monkeypatch.setitem(sys.modules, "crashing", SimpleNamespace(Crashing=Crashing))
    sender = Sender(to=1, packets=1)
    tasks = {
        1: net.start(net.hub(protocol="crashing:Crashing")),
        2: net.start(net.join(2, protocol="crashing:Crashing"), sender),
    }
    with pytest.raises(ZeroDivisionError):
        await tasks[victim]
    await asyncio.wait_for(sender.done.wait(), 1)
    assert len(sender.confirmed) == 1
    assert bool(net.frames("End")) == (victim == 1)
