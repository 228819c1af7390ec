"""Pipes on a hub's line, in virtual time. Their standard streams are in memory."""

import asyncio
from collections import defaultdict
from contextvars import ContextVar

import pytest

import macstack
from macstack.net.driver import NodeDriver, station_at
from macstack.net.links.link import SerialOptions
from macstack.net.pipe import run_pipe, stdio
from tests.hub.programs import HUB

_id = ContextVar("id")


class Pipes:
    def __init__(self, net):
        self.inputs = defaultdict(asyncio.Queue)
        self.outputs = defaultdict(bytes)
        self._net = net

    def start(self, id, to, *pieces):
        for piece in pieces:
            self.inputs[id].put_nowait(piece)
        port = self._net.ports[id]
        _id.set(id)
        driver = NodeDriver(station_at(port, id, "cima", 0, False), port, SerialOptions())
        return asyncio.create_task(run_pipe(driver, to))

    async def use_stream(self, call):
        if call.func is not stdio._write:
            return await self.inputs[_id.get()].get()
        self.outputs[_id.get()] += call.args[0]
        return None


@pytest.fixture
def pipes(net, monkeypatch):
    pipes = Pipes(net)
    monkeypatch.setattr(stdio, "_in_thread", pipes.use_stream)
    return pipes


async def test_the_peers_broadcast_is_no_part_of_the_copy(net, pipes):
    async with net.hub() as one:
        pipe = pipes.start(2, 1, b"")
        await anext(one)
        for payload, to in [(b"a", 2), (b"to all", None), (b"b", 2), (b"", 2)]:
            await one.send(payload, to, wait=True)
        await pipe
    assert pipes.outputs[2] == b"ab"


async def test_a_plain_pipe_fails_if_its_peer_restarts_between_two_packets(net, pipes):
    net.start(net.hub())
    net.start(net.join(3))
    pipe = pipes.start(2, 3, b"first half")
    await asyncio.sleep(3)
    net.ports[3].crash()
    net.start(net.join(3), lambda node: node.send(b"", to=2))
    await asyncio.sleep(0.001)
    net.ports[2].stall(3)
    await asyncio.sleep(3)
    pipes.inputs[2].put_nowait(b"second half")
    pipes.inputs[2].put_nowait(b"")
    with pytest.raises(macstack.MacstackError, match=r"node 3 (was|may have) restarted"):
        await pipe
    assert net.payloads(3) == [b"first half"]


async def test_a_finished_pipe_ends_although_it_misses_the_last_frames(simulation, net, pipes):
    def says_complete(frame):
        return frame.kind == "Data" and frame.payload.startswith(b"\4\1")

    net.start(net.hub())
    simulation.drop(lambda frame: says_complete(frame) and net.ports[HUB].crash())
    ends = [pipes.start(2, 3, b"from 2", b""), pipes.start(3, 2, b"from 3", b"")]
    await asyncio.wait_for(asyncio.gather(*ends), 20)
    assert pipes.outputs == {2: b"from 3", 3: b"from 2"}


async def test_a_pipe_does_not_retry_its_last_packet_for_a_peer_that_has_finished(
    simulation, net, pipes
):
    farewells = []

    def is_last_farewell(frame):
        if frame.kind != "Data" or not frame.payload.startswith(b"\4\1"):
            return False
        farewells.append(frame)
        return frame.src != farewells[0].src

    net.start(net.hub())
    simulation.drop(is_last_farewell, count=None)
    async with asyncio.timeout(600):
        ends = [pipes.start(2, 3, b"from 2", b""), pipes.start(3, 2, b"from 3", b"")]
        await asyncio.gather(*ends)
    lost = [frame for frame in farewells if frame.dropped]
    assert lost and lost[-1].time - lost[0].time < 2
