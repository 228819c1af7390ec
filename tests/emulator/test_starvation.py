"""A run says when light nodes wait ever longer beside busy ones, and only then."""

import asyncio
from contextlib import suppress

import pytest

import macstack
from macstack.core.machine import Outgoing
from macstack.lockstep.in_process import start_in_process
from macstack.protocols.cima import Cima
from macstack.runner import media
from macstack.runner.starvation import starvation_warnings

STARVING = [1, 1, 0.01, 0.01]


def starvation(warnings):
    return " ".join(warning for warning in warnings if "cima-group" in warning)


async def warning_of(**settings):
    scenario = macstack.Scenario(**{"link": "memory", "slots": 2000} | settings)
    return starvation((await macstack.run(scenario)).warnings)


@pytest.mark.parametrize(
    ("settings", "starved"),
    [
        ({"rates": STARVING}, "nodes 3, 4"),
        ({"rates": [1, 1] + [0.01] * 14}, "nodes 3, 4, 5, 6, 7, 8, 9, 10 and 6 more"),
        ({"rates": [1, 1, 0.01, 0]}, "node 3"),
        ({"rates": STARVING, "faults": ["lost-beacon:node=3,rate=1"]}, "node 4"),
        ({"rates": STARVING, "faults": ["lost-beacon:rate=0.001"]}, "nodes 3, 4"),
    ],
)
async def test_starved_nodes_are_named(settings, starved):
    words = f"the waits of {starved} keep growing beside the busy nodes 1, 2:"
    assert words in await warning_of(**settings)


@pytest.mark.parametrize(
    "settings",
    [
        {"rates": STARVING, "protocol": "cima-group"},
        {"rates": [1] * 14 + [0.01] * 2, "protocol": "cima-group"},
        {"rates": STARVING, "protocol": "tdma"},
        {"rates": [0.07] * 16, "burst": 20},
        {"rates": [0.45, 0.45, 0.025, 0.025], "burst": 50},
        {"rates": [0.45, 0.45, 0.025, 0.025], "faults": ["jam:slot=100,slots=500"]},
    ],
)
async def test_other_runs_get_no_warning(settings):
    assert await warning_of(**settings) == ""


@pytest.mark.parametrize(("slot", "warns"), [(1100, True), (1950, False)])
async def test_a_test_packet_that_is_still_queued_counts_from_its_arrival(tmp_path, slot, warns):
    busy = "".join(f"{each},1\n{each},2\n" for each in range(2000))
    (tmp_path / "a.csv").write_text(f"slot,node\n{busy}{slot},3\n")
    assert bool(await warning_of(nodes=3, arrivals=tmp_path / "a.csv")) == warns


@pytest.mark.parametrize(("steady", "warns"), [(100, True), (6000, False)])
async def test_a_burst_in_a_long_recording_is_no_starvation(tmp_path, steady, warns):
    burst = "0,1\n0,2\n" * 1100
    rest = "".join(f"{2500 + slot},1\n" for slot in range(steady))
    (tmp_path / "a.csv").write_text(f"slot,node\n{burst}1100,3\n{rest}")
    assert bool(await warning_of(nodes=3, arrivals=tmp_path / "a.csv", slots=None)) == warns


@pytest.mark.parametrize(("slots", "warns"), [(800, True), (20, False)])
def test_a_packet_that_is_still_queued_on_a_bench(slots, warns):
    with macstack.Bench(macstack.Scenario(rates=[1, 1, 0])) as bench:
        bench.step(2100)
        bench.send(3, b"late")
        bench.step(slots)
        report = bench.report()
    assert report.nodes[2].queued == 1
    assert bool(starvation(report.warnings)) == warns


async def test_a_program_starves_beside_two_bulk_senders(cli, tmp_path):
    async def program(id):
        with suppress(macstack.MacstackError):
            async with macstack.join(f"unix://{tmp_path}/channel", id, queue=2000) as node:
                if id == 3:
                    async for _ in node:
                        await node.send(b"answer", to=1)
                    return
                for number in range(2000):
                    is_question = id == 1 and number % 50 == 0
                    await node.send(b"data", to=3 if is_question else 3 - id)

    channel = cli.channel("--nodes 3 --slots 3000")
    await asyncio.gather(*map(program, (1, 2, 3)))
    assert "the waits of node 3 keep growing" in starvation(channel.report()["warnings"])


@pytest.mark.parametrize(("wakes_in", "warns"), [(2050, True), (2780, False)])
def test_a_program_waits_from_when_it_wakes_the_channel(wakes_in, warns):
    scenario = macstack.Scenario(rates=[1, 1, 0])
    server = media.link_server(scenario)
    channel = server.channel
    nodes = start_in_process(channel, Cima, channel.network.ids)
    for slot in range(2800):
        if slot == wakes_in:
            server.answered(nodes[3].client.send(Outgoing(1, b"late")))
        for node, frames in channel.open_slot().items():
            nodes[node].request(frames)
        channel.close_slot()
    channel.take_status(nodes[3].client.status())
    assert channel.traffic.accounts[3].queued == 1
    assert bool(starvation_warnings(scenario, channel, has_other_traffic=True)) == warns
