"""Whole networks of real processes, through the Python API."""

import asyncio
import random
import tracemalloc

import psutil
import pytest

import macstack
from macstack import Scenario
from macstack.experiments.simulator import simulate
from macstack.protocols.registry import BUILT_IN
from tests.algorithm_one import literal_trace
from tests.support import ROOT, Rows, read_trace

LINKS = ["unix", "tcp", "serial", "memory"]
EVERY_FAULT = [
    "mishear:rate=0.003",
    "erase:rate=0.03",
    "lost-beacon:rate=0.01",
    "lost-beacon:node=2,slot=700,slots=50",
    "bit-error:rate=0.0001",
    "jam:slot=300,slots=9",
    "reboot:node=2,slot=500",
    "join:node=3,slot=100",
    "leave:node=1,slot=900,slots=60",
]


async def traced(tmp_path, **settings):
    report = await macstack.run(Scenario(**settings), trace=tmp_path / "t.csv")
    assert report.failures == [] and report.duplicates == 0
    assert report.arrived == report.delivered + report.queued + report.dropped
    return report, read_trace(tmp_path / "t.csv")


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("nodes", [1, 5])
async def test_the_trace_is_that_of_algorithm_one(tmp_path, link, nodes):
    draw = random.Random(nodes)
    arrivals = [(draw.randrange(700), draw.randint(1, nodes)) for _ in range(600)]
    (tmp_path / "a.csv").write_text("slot,node\n" + "".join(f"{s},{n}\n" for s, n in arrivals))
    report, trace = await traced(tmp_path, nodes=nodes, link=link, arrivals=str(tmp_path / "a.csv"))
    assert trace == literal_trace(nodes, arrivals, report.slots)
    assert report.delivered == sum(node.received for node in report.nodes) == 600
    waited = sum(slot for slot, _, sender in trace if sender) - sum(slot for slot, _ in arrivals)
    assert report.mean_delay == waited / 600


@pytest.mark.parametrize(
    "protocol", ["cima", "cima-last", "cima-group", "tdma", "atdma", "backoff", "round-robin"]
)
async def test_a_faulty_run_repeats_on_every_link(tmp_path, protocol):
    settings = {"protocol": protocol, "load": 0.6, "slots": 1200, "faults": EVERY_FAULT, "seed": 3}
    traces = [(await traced(tmp_path, link=link, **settings))[1] for link in LINKS]
    assert traces == [traces[0]] * len(LINKS)
    assert {feedback for _, feedback, _ in traces[0]} == {"0", "1", "e"}


@pytest.mark.parametrize("protocol", BUILT_IN)
@pytest.mark.parametrize("faults", [[], EVERY_FAULT[:2], EVERY_FAULT])
async def test_a_sweep_cell_has_the_trace_of_separate_nodes(tmp_path, protocol, faults):
    settings = {"protocol": protocol, "nodes": 5, "slots": 2000, "faults": faults, "link": "memory"}
    simulate(Scenario(**settings), rows := Rows())
    assert rows.rows == (await traced(tmp_path, **settings))[1]


async def test_256_processes(tmp_path):
    report, trace = await traced(tmp_path, nodes=256, slots=1500)
    assert {(node.link, node.state) for node in report.nodes} == {("unix", "up")}
    assert trace == (await traced(tmp_path, nodes=256, slots=1500, link="memory"))[1]


async def test_real_noise_on_a_paced_line_loses_nothing(tmp_path):
    settings = {"nodes": 2, "link": "serial", "baud": 1_000_000, "noise": 1e-4, "slots": 400}
    report, _ = await traced(tmp_path, **settings)
    assert sum(node.damaged for node in report.nodes) > 5
    assert sum(node.received for node in report.nodes) == report.delivered > 280


async def test_the_channel_holds_no_more_after_ten_times_the_slots(tmp_path):
    async def peak(slots):
        tracemalloc.start()
        scenario = Scenario(slots=slots, link="memory", faults=["mishear:rate=0.001"])
        await macstack.run(scenario, trace=tmp_path / "t.csv", capture=tmp_path / "c.pcapng")
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    short = await peak(2000)
    assert await peak(20_000) < short + 50_000


async def test_runs_share_an_event_loop_and_can_be_cancelled():
    endless = asyncio.create_task(macstack.run(Scenario(slots=10**9)))
    first, second = await asyncio.gather(*(macstack.run(Scenario(slots=500)) for _ in range(2)))
    assert first.delivered == second.delivered > 300
    endless.cancel()
    with pytest.raises(asyncio.CancelledError):
        await endless
    assert not [
        child for child in psutil.Process().children() if "fork_server" in str(child.cmdline())
    ]


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.toml")), ids=lambda path: path.name)
async def test_the_examples_run(path):
    report = await macstack.run(Scenario.read(path))
    assert report.failures == [] and report.delivered > 0.9 * report.arrived
