"""`run --link rs485` in simulated time: test traffic, faults and the report."""

import asyncio
import csv
from dataclasses import replace

import pytest

import macstack
from macstack.cli.summary import summary
from macstack.core import frames as v2
from macstack.sim.agent_frames import Offer
from tests.hub.rig import Net, simulated
from tests.support import read_trace


def scenario(**settings):
    return macstack.Scenario(**{"link": "rs485", "nodes": 4, "slots": 400} | settings)


@pytest.mark.parametrize(
    "settings",
    [
        {"protocol": "cima"},
        {"protocol": "cima-last", "network": 200},
        {"protocol": "cima-group", "load": 0.6},
        {"protocol": "tdma", "load": 0.5},
        {"faults": ["erase:rate=0.05", "jam:slot=50,slots=3"], "load": 0.6},
    ],
    ids=str,
)
@simulated
async def test_the_trace_is_that_of_lock_step(settings, tmp_path):
    on_line = scenario(**settings)
    report = await Net().run(on_line, trace=tmp_path / "line.csv")
    model = await macstack.run(replace(on_line, link="memory"), trace=tmp_path / "model.csv")
    assert read_trace(tmp_path / "line.csv") == read_trace(tmp_path / "model.csv")
    assert (report.delivered, report.mean_delay) == (model.delivered, model.mean_delay)
    assert sum(node.received for node in report.nodes) == report.delivered
    assert not report.failures and not report.duplicates


@simulated
async def test_delays_are_also_in_milliseconds(tmp_path):
    (tmp_path / "one.csv").write_text("slot,node\n10,1\n")
    report = await Net().run(scenario(nodes=2, arrivals=tmp_path / "one.csv", slots=30))
    # An Offer, a beacon, Data and its Ack take 7 ms. Each slot of waiting adds under 3 ms.
    waiting = report.mean_delay - 1
    assert 6.9 + 1.2 * waiting <= report.mean_delay_ms <= 7.1 + 3 * waiting
    assert report.nodes[0].max_delay_ms == report.p50_delay_ms == report.mean_delay_ms
    assert report.nodes[1].mean_delay_ms is None and 0.0005 < report.answer_time < 0.002
    assert "delay in ms" in summary(report)


@simulated
async def test_a_saturated_node_needs_few_offers():
    net = Net()
    report = await net.run(scenario(nodes=2, rates=[1, 1], slots=300))
    assert len(net.frames(Offer)) < 40 and report.delivered > 290


@pytest.mark.parametrize("protocol", ["cima", "cima-last", "cima-group"])
@pytest.mark.parametrize(
    "fault",
    ["reboot:node=2,slot=100", "lost-beacon:slot=100,slots=3", "lost-beacon:slot=99,slots=20"],
)
@simulated
async def test_the_network_heals_after_a_fault(protocol, fault, tmp_path):
    report = await Net().run(scenario(protocol=protocol, load=0.6, faults=[fault]))
    assert report.queued < 12 and report.duplicates == 0 and not report.failures
    assert set(report.drops) <= {"reboot"} and report.delivered > 200


@simulated
async def test_the_network_heals_after_a_reboot_where_nodes_hear_each_other_begin():
    net = Net()
    net.delays = {1: 0.0015, 3: 0.003}  # each hears a faster one begin, and stays silent
    report = await net.run(
        scenario(nodes=3, load=0.85, slots=900, faults=["reboot:node=3,slot=101"])
    )
    assert 2 <= report.collisions <= 6 and report.queued < 15
    assert max(node.max_delay for node in report.nodes) < 60


@simulated
async def test_on_a_noisy_line_every_packet_is_accounted_for():
    report = await Net(noise=0.001).run(scenario(load=0.2, slots=800))
    assert report.arrived == report.delivered + report.queued + report.dropped
    assert report.delivered > 0.9 * report.arrived and not report.duplicates
    assert report.collisions > 30 and not report.failures


@simulated
async def test_packets_for_a_node_that_dies_are_dropped_and_not_delivered(tmp_path):
    net = Net()
    asyncio.get_running_loop().call_later(0.9, lambda: net.nodes[2].cancel())
    on_line = scenario(nodes=3, rates=[0.02, 0, 0.2], slots=3000)
    report = await net.run(on_line, packets=tmp_path / "p.csv")
    one, two, three = report.nodes
    assert list(one.drops) == ["not confirmed"] and one.dropped > 10 and three.dropped == 0
    assert one.delivered == two.received == len(net.frames(v2.Ack, port=2))
    assert two.state == "left"
    rows = list(csv.DictReader((tmp_path / "p.csv").read_text().splitlines()))
    assert sum(row["dropped"] == "not confirmed" for row in rows) == one.dropped


@simulated
async def test_applications_packets_are_counted_without_a_delay(tmp_path):
    net = Net()

    async def program(node):
        await node.send(b"arrives", to=1)
        await node.send(b"does not", to=3)
        with pytest.raises(macstack.MacstackError):
            await node.flush()

    net.start(net.join(2), program)
    report = await net.run(scenario(load=0, slots=300), ids=[1], packets=tmp_path / "p.csv")
    assert (report.arrived, report.delivered, report.drops) == (2, 1, {"not confirmed": 1})
    assert report.mean_delay is None and report.nodes[0].received == 1
    delivered, dropped = (tmp_path / "p.csv").read_text().splitlines()[1:]
    assert delivered.startswith("2,1,,") and dropped == "2,,,,not confirmed"


@simulated
async def test_a_run_of_a_set_length_fails_if_its_port_does_not_come_back():
    net = Net()
    asyncio.get_running_loop().call_later(1, net.unplug, 0)
    report = await net.run(scenario())
    assert "sim://0 was unplugged, and not back in 5s" in report.failures


@simulated
async def test_a_silent_node_is_explained_and_an_unused_id_is_not():
    report = await Net().run(scenario(rates=[0, 0.2, 0, 0], slots=500), ids=[2])
    silent = [warning for warning in report.warnings if "delivered nothing" in warning]
    assert silent == ["node 2 delivered nothing: node 3 confirmed none of the packets"]


@simulated
async def test_an_error_that_send_has_raised_is_not_raised_again_at_the_end():
    net = Net()

    async def send_until_the_run_ends():
        async with net.join(2) as two:
            with pytest.raises(macstack.MacstackError, match="the hub has ended its run"):
                await two.send(b"for nobody", to=3, wait=True)

    sending = asyncio.create_task(send_until_the_run_ends())
    await net.run(scenario(load=0, slots=30), ids=[1])
    await sending
