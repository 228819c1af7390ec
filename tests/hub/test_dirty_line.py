"""What does not belong on a hub's line is named, and does no lasting harm."""

import asyncio
import logging
import re

import pytest

import macstack
from macstack.core import frames as v2
from macstack.core.health import Health
from macstack.lockstep import frames as v1
from macstack.lockstep.codec import Decoder, encode
from tests.hub.rig import HUB, Net, Sender, simulated

DIRT = {
    "a stray byte before each frame": lambda port, frames, data: b"\xff" + data,
    "a stray byte after each frame": lambda port, frames, data: data + b"\xfe",
    "a stray zero on both sides": lambda port, frames, data: b"\0" + data + b"\0",
}


def scenario(**settings):
    return macstack.Scenario(**{"link": "rs485", "nodes": 3, "slots": 300} | settings)


@pytest.mark.parametrize("dirt", [*DIRT, "echo"])
@simulated
async def test_stray_bytes_and_echoes_cost_no_packet(dirt):
    net = Net(echo=dirt == "echo")
    net.delays = dict.fromkeys(range(4), 0.0002)  # nobody answers before a stray byte has ended
    if dirt in DIRT:
        net.spoil = DIRT[dirt]
    report = await net.run(scenario(load=0.6))
    assert (report.collisions, report.dropped, report.duplicates) == (0, 0, 0)
    assert report.delivered > 160 and report.queued < 10 and not report.warnings


@simulated
async def test_the_echo_of_a_slow_adapter_is_not_taken_for_another_hub(caplog):
    net = Net(echo=True)
    net.usb.add(HUB)
    async with net.hub() as one, net.join(2) as two:
        for _ in range(10):
            await one.send(b"down", to=2, wait=True)
            await two.send(b"up", to=1, wait=True)
    assert len(net.frames(v2.Data)) == 20 and not caplog.text


@simulated
async def test_a_device_that_babbles_for_a_while_is_outlived(caplog):
    net = Net()
    sender = Sender(to=1)
    net.start(net.hub())
    net.start(net.join(2), sender)
    await asyncio.sleep(1)
    net.line.write(5, b"\xaa" * 20_000)
    await asyncio.sleep(2)
    before = len(sender.confirmed)
    await asyncio.sleep(3)
    sender.check(net.payloads(1))
    assert len(sender.confirmed) > before + 100 and "held garbled bytes" in caplog.text


@pytest.mark.parametrize(("network", "words"), [(0, "another hub sends"), (7, "network id 7")])
@simulated
async def test_a_second_hub_refuses_to_start(network, words):
    net = Net()
    async with net.hub(network=network):
        with pytest.raises(macstack.MacstackError, match=words):
            async with net.hub(port=5):
                pass
    assert {port for _, port, _ in net.sent} == {HUB}


@simulated
async def test_two_hubs_whose_lines_are_joined_are_named(caplog):
    net = Net()
    net.spoil = lambda port, frames, data: b""
    net.start(net.hub())
    await asyncio.sleep(0.52)
    net.start(net.hub(port=5, network=9))
    await asyncio.sleep(0.5)
    net.spoil = lambda port, frames, data: data
    await asyncio.sleep(1)
    assert re.search("another hub, with the network id [09], sends beacons on this", caplog.text)


@pytest.mark.parametrize("delay", [0, 0.004])
@simulated
async def test_two_nodes_with_one_id_are_named_though_they_send_nothing(delay, caplog):
    net = Net()
    net.delays[5] = delay  # their answers overlap, or follow each other
    net.start(net.join(2))
    net.start(net.join(2, port=5))
    net.start(net.join(3))
    async with net.hub():
        await asyncio.sleep(9)
    [warning] = [record.message for record in caplog.records]
    assert "two devices" in warning and " 2" in warning


@simulated
async def test_a_node_with_the_id_of_the_hub_or_none_of_the_network_is_named(caplog):
    net = Net()
    async with net.hub():
        net.start(net.join(1, port=2))
        await asyncio.sleep(5)
        assert "another node has the hub's id, 1" in caplog.text
        net.line.write(3, encode([v2.Here(5, 0, 0, 64)]))
        await asyncio.sleep(0.1)
        assert "has an id above 4" in caplog.text


@simulated
async def test_a_node_of_another_network_names_it_and_keeps_silent(caplog):
    net = Net()
    net.start(net.join(2, network=3))
    async with net.hub(network=7), net.join(3, network=7) as three:
        await three.send(b"hello", to=1, wait=True)
        await asyncio.sleep(4)
    assert "the hub on sim://2 has the network id 7, and this node 3" in caplog.text
    assert 2 not in {port for _, port, _ in net.sent}


@pytest.mark.parametrize(
    ("ports", "words"),
    [([3], "node 3 speaks only wire version 1"), ([3, 4], "several devices answer only")],
)
@simulated
async def test_devices_of_version_1_are_named(ports, words, caplog):
    net = Net()

    def version_1_device(port):
        decoder = Decoder()

        def hear(data):
            if v1.Invite in map(type, decoder.feed(data)):
                net.line.write(port, encode([v1.Hello(port)]))

        return hear

    for port in ports:
        net.line.listeners[port] = version_1_device(port)
    net.start(net.join(2))
    async with net.hub():
        await asyncio.sleep(5)
    [warning] = [record.message for record in caplog.records]
    assert words in warning and "channel --bus" in warning


@simulated
async def test_noise_alone_names_nobody_and_a_node_that_vanishes_is_named(caplog):
    caplog.set_level(logging.INFO, "macstack")
    net = Net(noise=0.0005)
    net.start(net.join(2))
    three = net.start(net.join(3))
    async with net.hub(slot_time="10ms"):
        await asyncio.sleep(30)
        assert not caplog.text
        await net.crash(three, port=3)
        await asyncio.sleep(15)
    assert [record.message for record in caplog.records] == ["node 3 no longer answers"]


@simulated
async def test_an_id_that_no_byte_holds_is_refused_and_named(caplog):
    net = Net()
    node = net.start(net.join(300, port=2))
    async with net.hub():
        with pytest.raises(macstack.InputError, match="node 300 does not fit"):
            await node
    assert "a node has an id above 4" in caplog.text


@simulated
async def test_the_damaged_echo_of_an_invite_is_no_device_of_version_1(caplog):
    net = Net(echo=True)

    def damage_invite(port, frames, data):
        return data[:-2] + b"U\0" if v1.Invite in map(type, frames) else data

    net.spoil = damage_invite
    async with net.hub():
        await asyncio.sleep(9)
    assert len(net.frames(v1.Invite)) == 3 and not caplog.text


def pause_within_data(net, seconds):
    def pause(port, frames, data):
        if not frames or type(frames[0]) is not v2.Data:
            return data
        asyncio.get_running_loop().call_later(seconds, net.line.write, port, data[20:])
        return data[:20]

    net.spoil = pause


@simulated
async def test_a_short_pause_within_data_costs_no_try():
    net = Net()
    async with net.hub(), net.join(2) as two:
        await asyncio.sleep(1)
        pause_within_data(net, 0.016)
        await two.send(bytes(30), to=1, wait=True)
    assert len(net.frames(v2.Data)) == 1


def test_the_rest_of_a_frame_that_was_cut_off_is_no_debug_text():
    notices = []
    health = Health(notices.append)
    for _ in range(5):
        for junk in (b"\xff" * 20, b"the rest of its payload"):
            health.hear_junk(junk, after=0)
            health.end_slot(success=False)
    assert not notices
