"""Adapters and serial servers that hand bytes over as real ones do, and lines that are miswired."""

import asyncio
import logging

import pytest

import macstack
from macstack.core import frames as v2
from tests.hub.programs import HUB, RECEIVERS, is_kind, later


def collisions(net, since=0):
    return sum(beacon.history % 4 == 2 for beacon in net.frames("Beacon", since=since))


def idle_slot_s(net):
    *_, before, last = net.frames("Beacon")
    return last.time - before.time


@pytest.mark.parametrize("protocol", ["cima", "cima-group"])
@pytest.mark.parametrize("size", [16, 32, 100, 256])
@pytest.mark.parametrize("receiver", RECEIVERS)
@pytest.mark.parametrize(
    "baud", [pytest.param(baud, marks=pytest.mark.macstack(baud=baud)) for baud in (19200, 115200)]
)
async def test_long_frames_arrive_behind_receivers_that_hold_them(
    simulation, net, baud, receiver, size, protocol
):
    net.use_ports(range(4), **RECEIVERS[receiver])
    net.start(net.hub(nodes=3, protocol=protocol))
    net.start(net.join(3))
    async with net.join(2) as two:
        await asyncio.sleep(3)
        for round in range(2):
            learnt_at = simulation.now
            for to in 5 * [1, 3]:
                await two.send(bytes([round + 1]) * size, to, wait=True)
                await asyncio.sleep(0.5)
    assert len(net.payloads(1)) == len(net.payloads(3)) == 10
    assert len(net.frames("Data", since=learnt_at)) <= 11


async def test_the_longer_wait_is_forgotten_with_the_long_frames(net):
    net.use_ports([HUB], **RECEIVERS["usb"])
    net.start(net.hub(nodes=2, slot_time="5ms"))
    async with net.join(2) as two:
        await asyncio.sleep(2)
        await two.send(b"\1" * 256, to=1, wait=True)
        await asyncio.sleep(1.3)
        assert idle_slot_s(net) > 0.02
        await asyncio.sleep(250)
        assert idle_slot_s(net) < 0.007


@pytest.mark.macstack(noise=2e-4)
async def test_noise_and_a_late_node_are_not_taken_for_held_frames(net):
    net.start(net.join(3), lambda node: node.send(b"\1" * 100, to=1))
    async with net.hub(nodes=3, protocol="cima-group") as one, net.join(2) as two:
        for number in range(100):
            net.ports[2].stall(0.0007 * number)
            await two.send(b"\1" * 100, to=1, wait=True)
            await anext(one)
            assert not one._socket.driver.hub.line._held.held_bytes


@pytest.mark.parametrize("kind", ["Data", "Ack"])
@pytest.mark.parametrize("first_part", [3, 8, 13])
async def test_a_frame_that_is_cut_in_two_with_a_pause_is_no_collision(net, kind, first_part):
    def send_in_two(port, data):
        port.write(data[:first_part])
        later(0.04, port.write, data[first_part:])

    net.start(net.hub())
    net.start(net.join(3))
    async with net.join(2) as two:
        await asyncio.sleep(2)
        net.replace(is_kind(kind), send_in_two, count=1)
        await two.send(b"hello", to=3, wait=True)
    receipts = [beacon.receipt for beacon in net.frames("Beacon") if beacon.winner]
    assert receipts == [v2.Receipt.TAKEN] and not collisions(net)


async def test_data_and_its_ack_in_one_read_are_no_collision(net):
    net.use_ports([HUB], **RECEIVERS["server"])
    net.start(net.hub())
    net.start(net.join(3))
    async with net.join(2) as two:
        await asyncio.sleep(3)
        for _ in range(20):
            await two.send(b"hi", to=3, wait=True)
    assert len(net.frames("Data")) == 20 and not collisions(net)


async def test_a_node_whose_driver_stays_off_says_so_once(net, caplog):
    net.ports[3].write = lambda data: None
    net.start(net.hub())
    sound = net.start(net.join(2))
    net.start(net.join(3))
    await asyncio.sleep(60)
    [warning] = caplog.messages
    assert warning.startswith("node 3 hears the hub, but the hub does not") and "DE pin" in warning
    assert not sound.done()


async def test_its_failed_send_names_the_driver(net):
    net.ports[2].write = lambda data: None
    async with net.hub(), net.join(2) as two:
        with pytest.raises(macstack.MacstackError, match="check that its driver"):
            await two.send(b"hello", to=1, wait=True)


def swapped(data):
    """What a UART makes of the inverted signal: each falling edge is a start bit to it."""
    bits = "".join("1" + f"{byte ^ 0xFF:08b}"[::-1] + "0" for byte in data) + 9 * "0"
    heard = bytearray()
    while (edge := bits.find("10")) >= 0 and len(bits) >= edge + 10:
        heard.append(int(bits[edge + 2 : edge + 10][::-1], 2))
        bits = bits[edge + 10 :]
    return bytes(heard)


def at_half_the_baud_rate(data):
    return bytes((byte & 0x55) | 0x80 for byte in data[::2])


@pytest.mark.parametrize(
    ("garble", "words"),
    [
        (swapped, "A and B may be swapped"),
        (at_half_the_baud_rate, "another baud rate"),
        (lambda data: b"$GPGGA,1\r\n", 'has text and no frames ("$GPGGA,1")'),
        (lambda data: b"", "no channel speaks there"),
    ],
)
async def test_bytes_that_are_no_frames_are_told_from_silence(net, caplog, garble, words):
    hear = net.ports[2].hear
    net.ports[2].hear = lambda data: hear(garble(data)) or net.ports[2].stall(0)
    net.start(net.hub())
    net.start(net.join(2))
    await asyncio.sleep(4)
    [warning] = [record.message for record in caplog.records if record.levelno >= logging.WARNING]
    assert words in warning
