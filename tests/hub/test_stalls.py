"""A hub is held up neither by its own past stalls, nor by its outputs, nor by a second hub."""

import asyncio
import fcntl
import os
from pathlib import Path

import pytest

import macstack
from firmware_sim import Bus
from tests.hub.programs import HUB, Sender
from tests.support import wait_for


async def test_the_rate_is_back_within_5_s_of_a_gateways_stalls(net):
    sender = Sender(to=1)
    net.start(net.hub())
    net.start(net.join(2), sender)
    net.start(net.join(3))

    async def rate():
        before = len(sender.confirmed)
        await asyncio.sleep(1)
        return len(sender.confirmed) - before

    await asyncio.sleep(2)
    usual = await rate()
    for _ in range(12):
        net.ports[HUB].stall(1)
        await asyncio.sleep(1.0001)  # It sends one beacon in between.
    assert max(announce.answer_time for announce in net.frames("Announce", since=3)) < 20
    await asyncio.sleep(4)
    assert await rate() > 0.8 * usual and not sender.failed


@pytest.mark.parametrize("delay_s", [4.3, 5.1, 5.9])
async def test_a_second_hub_stops_beside_one_with_long_slots(net, delay_s):
    first = net.start(net.hub(nodes=2, slot_time="2s"))
    node = net.start(net.join(2))
    await asyncio.sleep(delay_s)
    with pytest.raises(macstack.MacstackError, match="another hub sends beacons"):
        async with net.hub(nodes=2, port=5):
            await asyncio.sleep(10)
    net.ports[5].crash()
    async with asyncio.timeout(20), net.join(2, port=6) as later:
        net.ports[2].cut()
        await later.send(b"hello", to=1, wait=True)
    assert not first.done() and not node.done()


@pytest.mark.parametrize("output", ["--trace -", "--packets - --id 1 --load 0.5", "--capture -"])
def test_an_output_that_nobody_reads_stops_neither_the_beacons_nor_sigterm(cli, output):
    unread, pipe = os.pipe()
    fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, 4096)
    with Bus(2, baud=2_000_000) as bus, Path(bus.ports[1]).open("rb", 0) as line, cli:
        flags = "--nodes 2 --baud 2000000 --answer-time 200us"
        hub = cli.start(f"hub {bus.ports[0]} {flags} {output}", stdout=pipe)
        os.set_blocking(line.fileno(), False)
        heard = bytearray()
        wait_for(lambda: heard.extend(line.read(65536) or b"") or len(heard) > 50_000)
        hub.terminate()
        assert hub.wait(20) in (0, 1) and "Traceback" not in hub.err.read_text()
    os.close(unread)
    os.close(pipe)


async def test_one_quick_answer_has_all_slow_nodes_timed_again(net):
    def set_latency(seconds):
        for id in (2, 3):
            net.ports[id].latency_s = seconds
        net.ports[2].medium._by_delay.cache_clear()

    async with net.hub(protocol="cima-group"), net.join(2) as two, net.join(3):
        for latency_s in (0.04, 0.06, 0.09, 0.13, 0.2):
            set_latency(latency_s)
            await asyncio.sleep(60)
        assert net.frames("Announce")[-1].answer_time > 2000
        set_latency(0)
        await two.send(b"quick", to=1)
        await asyncio.sleep(5)
        assert net.frames("Announce")[-1].answer_time < 40
