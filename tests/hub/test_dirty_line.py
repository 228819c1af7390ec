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
from macstack.virtual.port import Port
from tests.hub.programs import HUB, USB_HOLD, Sender, is_kind, later

DIRT = {
    "a stray byte before each frame": lambda data: b"\xff" + data,
    "a stray byte after each frame": lambda data: data + b"\xfe",
    "a stray zero on both sides": lambda data: b"\0" + data + b"\0",
    "echo": lambda data: data,
}


@pytest.mark.parametrize("dirt", DIRT)
async def test_stray_bytes_and_echoes_cost_no_packet(dirt, monkeypatch):
    write = Port.write
    monkeypatch.setattr(Port, "write", lambda port, data: write(port, DIRT[dirt](data)))
    settings = {"nodes": 3, "slots": 300, "load": 0.6, "echo": dirt == "echo"}
    report = await macstack.run(macstack.Scenario(link="rs485", virtual_time=True, **settings))
    assert (report.collisions, report.dropped, report.duplicates) == (0, 0, 0)
    assert report.delivered > 160 and report.queued < 10 and not report.warnings


async def test_the_echo_of_a_slow_adapter_is_not_taken_for_another_hub(net, caplog):
    net.use_ports([HUB], hold=USB_HOLD, echo=True)
    net.use_ports([2], echo=True)
    async with net.hub() as one, net.join(2) as two:
        for _ in range(10):
            await one.send(b"down", to=2, wait=True)
            await two.send(b"up", to=1, wait=True)
            await asyncio.gather(anext(one), anext(two))
    assert len(net.frames("Data")) == 20 and not caplog.text


async def test_a_device_that_babbles_for_a_while_is_outlived(net, caplog):
    sender = Sender(to=1)
    net.start(net.hub())
    net.start(net.join(2), sender)
    await asyncio.sleep(1)
    net.ports[5].write(b"\xaa" * 20_000)
    await asyncio.sleep(2)
    before = len(sender.confirmed)
    await asyncio.sleep(3)
    sender.check(net.payloads(1))
    assert len(sender.confirmed) > before + 100 and "held garbled bytes" in caplog.text


@pytest.mark.parametrize(("network", "words"), [(0, "another hub sends"), (7, "network id 7")])
async def test_a_second_hub_refuses_to_start(simulation, net, network, words):
    async with net.hub(network=network):
        with pytest.raises(macstack.MacstackError, match=words):
            async with net.hub(port=5):
                pass
    assert {frame.port for frame in simulation.frames} == {net.ports[HUB]}


async def test_two_hubs_whose_lines_are_joined_are_named(net, caplog):
    net.ports[5].cut()
    net.start(net.hub())
    await asyncio.sleep(0.52)
    net.start(net.hub(port=5, network=9))
    await asyncio.sleep(0.5)
    net.ports[5].restore()
    await asyncio.sleep(1)
    assert re.search("another hub, with the network id [09], sends beacons on this", caplog.text)


@pytest.mark.parametrize("delay", [0, 0.004])
async def test_two_nodes_with_one_id_are_named_though_they_send_nothing(net, delay, caplog):
    net.use_ports([5], latency=delay)  # their answers overlap, or follow each other
    net.start(net.join(2))
    net.start(net.join(2, port=5))
    net.start(net.join(3))
    async with net.hub():
        await asyncio.sleep(9)
    [warning] = [message for message in caplog.messages if "its id is used twice" not in message]
    assert "two devices" in warning and " 2" in warning


async def test_a_node_with_the_id_of_the_hub_or_none_of_the_network_is_named(net, caplog):
    async with net.hub():
        net.start(net.join(1, port=2))
        await asyncio.sleep(5)
        assert "another node has the hub's id, 1" in caplog.text
        net.ports[3].write(encode([v2.Here(5, 0, 0, 64)]))
        await asyncio.sleep(0.1)
        assert "has an id above 4" in caplog.text


async def test_a_node_of_another_network_names_it_and_keeps_silent(simulation, net, caplog):
    net.start(net.join(2, network=3))
    async with net.hub(network=7), net.join(3, network=7) as three:
        await three.send(b"hello", to=1, wait=True)
        await asyncio.sleep(4)
    assert f"the hub on {net.ports[2]} has the network id 7, and this node 3" in caplog.text
    assert net.ports[2] not in {frame.port for frame in simulation.frames}


@pytest.mark.parametrize(
    ("ports", "words"),
    [([3], "node 3 speaks only wire version 1"), ([3, 4], "several devices answer only")],
)
async def test_devices_of_version_1_are_named(net, ports, words, caplog):
    def version_1_device(port):
        decoder = Decoder()

        def hear(data):
            if v1.Invite in map(type, decoder.feed(data)):
                net.ports[port].write(encode([v1.Hello(port)]))

        return hear

    for port in ports:
        net.ports[port].hear = version_1_device(port)
    net.start(net.join(2))
    async with net.hub():
        await asyncio.sleep(5)
    [warning] = [record.message for record in caplog.records]
    assert words in warning and "channel --bus" in warning


@pytest.mark.macstack(noise=0.0005)
async def test_noise_alone_names_nobody_and_a_node_that_vanishes_is_named(net, caplog):
    caplog.set_level(logging.INFO, "macstack")
    net.start(net.join(2))
    net.start(net.join(3))
    async with net.hub(slot_time="10ms"):
        await asyncio.sleep(30)
        assert not caplog.text
        net.ports[3].crash()
        await asyncio.sleep(15)
    assert [record.message for record in caplog.records] == ["node 3 no longer answers"]


async def test_an_id_that_no_byte_holds_is_refused_and_named(net, caplog):
    node = net.start(net.join(300, port=2))
    async with net.hub():
        with pytest.raises(macstack.InputError, match="node 300 does not fit"):
            await node
    assert "a node has an id above 4" in caplog.text


async def test_the_damaged_echo_of_an_invite_is_no_device_of_version_1(net, caplog):
    net.use_ports([HUB], echo=True)
    net.replace(is_kind("Invite"), lambda port, data: port.write(data[:-2] + b"U\0"))
    async with net.hub():
        await asyncio.sleep(9)
    assert len(net.frames("Invite")) == 3 and not caplog.text


def with_a_pause(port, data):
    port.write(data[:20])
    later(0.016, port.write, data[20:])


async def test_a_short_pause_within_data_costs_no_try(net):
    async with net.hub(), net.join(2) as two:
        await asyncio.sleep(1)
        net.replace(is_kind("Data"), with_a_pause, count=1)
        await two.send(bytes(30), to=1, wait=True)
    assert [data.dropped for data in net.frames("Data")] == [True, False]  # as given, and as sent


def test_the_rest_of_a_frame_that_was_cut_off_is_no_debug_text():
    notices = []
    health = Health(notices.append)
    for _ in range(5):
        for junk in (b"\xff" * 20, b"the rest of its payload"):
            health.hear_junk(junk, after=0)
            health.end_slot(success=False)
    assert not notices
