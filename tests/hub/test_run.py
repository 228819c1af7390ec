"""`run --link rs485` in virtual time, and `hub`: test traffic, faults and the report."""

import asyncio
import csv
from dataclasses import replace

import pytest

import macstack
from macstack.cli.summary import summary
from tests.hub.programs import HUB, later
from tests.support import read_trace


def scenario(**settings):
    return macstack.Scenario(
        **{"link": "rs485", "virtual_time": True, "nodes": 4, "slots": 400} | settings
    )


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
async def test_the_trace_is_that_of_lock_step(settings, tmp_path):
    on_line = scenario(**settings)
    report = await macstack.run(on_line, trace=tmp_path / "line.csv")
    model = await macstack.run(
        replace(on_line, link="memory", virtual_time=False), trace=tmp_path / "model.csv"
    )
    assert read_trace(tmp_path / "line.csv") == read_trace(tmp_path / "model.csv")
    assert (report.delivered, report.mean_delay) == (model.delivered, model.mean_delay)
    assert sum(node.received for node in report.nodes) == report.delivered
    assert not report.failures and not report.duplicates


async def test_delays_are_also_in_milliseconds(tmp_path):
    (tmp_path / "one.csv").write_text("slot,node\n10,1\n")
    settings = {"arrivals": tmp_path / "one.csv", "turnaround": "0us"}
    report = await macstack.run(scenario(nodes=2, slots=30, **settings))
    # An Offer, a beacon, Data and its Ack take 7.1 ms. Each slot of waiting adds under 3 ms.
    waiting = report.mean_delay - 1
    assert 7.0 + 1.2 * waiting <= report.mean_delay_ms <= 7.2 + 3 * waiting
    assert report.nodes[0].max_delay_ms == report.p50_delay_ms == report.mean_delay_ms
    assert report.nodes[1].mean_delay_ms is None and 0.0005 < report.answer_time < 0.002
    assert "delay in ms" in summary(report)


async def test_a_saturated_node_needs_few_offers(net):
    report = await net.hub_command(scenario(nodes=2, rates=[1, 1], slots=300), ids=[1, 2])
    assert len(net.frames("Offer")) < 40 and report.delivered > 290


@pytest.mark.parametrize("protocol", ["cima", "cima-last", "cima-group"])
@pytest.mark.parametrize(
    "fault",
    ["reboot:node=2,slot=100", "lost-beacon:slot=100,slots=3", "lost-beacon:slot=99,slots=20"],
)
async def test_the_network_heals_after_a_fault(protocol, fault, tmp_path):
    report = await macstack.run(scenario(protocol=protocol, load=0.6, faults=[fault]))
    assert report.queued < 12 and report.duplicates == 0 and not report.failures
    assert set(report.drops) <= {"reboot"} and report.delivered > 200


async def test_the_network_heals_after_a_reboot_where_nodes_hear_each_other_begin(net):
    net.use_ports([1], latency=0.0015)
    net.use_ports([3], latency=0.003)
    report = await net.hub_command(
        scenario(nodes=3, load=0.85, slots=900, faults=["reboot:node=3,slot=101"]), ids=[1, 2, 3]
    )
    assert 2 <= report.collisions <= 6 and report.queued < 15
    assert max(node.max_delay for node in report.nodes) < 60


async def test_on_a_noisy_line_every_packet_is_accounted_for():
    report = await macstack.run(scenario(noise=0.001, load=0.2, slots=800))
    assert report.arrived == report.delivered + report.queued + report.dropped
    assert report.delivered > 0.9 * report.arrived and not report.duplicates
    assert report.collisions > 30 and not report.failures


async def test_packets_for_a_node_that_dies_are_dropped_and_not_delivered(net, tmp_path):
    later(0.9, net.ports[2].crash)
    on_line = scenario(nodes=3, rates=[0.02, 0, 0.2], slots=3000)
    report = await net.hub_command(on_line, ids=[1, 2, 3], packets=tmp_path / "p.csv")
    one, two, three = report.nodes
    assert list(one.drops) == ["not confirmed"] and one.dropped > 10 and three.dropped == 0
    assert one.delivered == two.received == len(net.frames("Ack", port=2))
    assert two.state == "left"
    rows = list(csv.DictReader((tmp_path / "p.csv").read_text().splitlines()))
    assert sum(row["dropped"] == "not confirmed" for row in rows) == one.dropped


async def test_applications_packets_are_counted_without_a_delay(net, tmp_path):
    async def program(node):
        await node.send(b"arrives", to=1)
        await node.send(b"does not", to=3)
        with pytest.raises(macstack.MacstackError):
            await node.flush()

    net.start(net.join(2), program)
    report = await net.hub_command(scenario(load=0, slots=300), ids=[1], packets=tmp_path / "p.csv")
    assert (report.arrived, report.delivered, report.drops) == (2, 1, {"not confirmed": 1})
    assert report.mean_delay is None and report.nodes[0].received == 1
    delivered, dropped = (tmp_path / "p.csv").read_text().splitlines()[1:]
    assert delivered.startswith("2,1,,") and dropped == "2,,,,not confirmed"


async def test_a_run_of_a_set_length_fails_if_its_port_does_not_come_back(net):
    later(1, net.ports[HUB].unplug)
    report = await net.hub_command(scenario(), ids=[1, 2, 3, 4])
    assert "simulated port 0 was unplugged, and not back in 5s" in report.failures


async def test_a_silent_node_is_explained_and_an_unused_id_is_not(net):
    report = await net.hub_command(scenario(rates=[0, 0.2, 0, 0], slots=500), ids=[2])
    silent = [warning for warning in report.warnings if "delivered nothing" in warning]
    assert silent == ["node 2 delivered nothing: node 3 confirmed none of the packets"]


async def test_an_error_that_send_has_raised_is_not_raised_again_at_the_end(net):
    async def send_until_the_run_ends():
        async with net.join(2) as two:
            with pytest.raises(macstack.MacstackError, match="the hub has ended its run"):
                await two.send(b"for nobody", to=3, wait=True)

    sending = asyncio.create_task(send_until_the_run_ends())
    await net.hub_command(scenario(load=0, slots=30), ids=[1])
    await sending
