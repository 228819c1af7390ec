"""`Bench` on wire 2."""

import asyncio

import pytest

import macstack
from macstack import Bench, InputError, Packet, Scenario
from tests.support import read_trace


@pytest.mark.parametrize("link", ["rs485", "radio"])
def test_it_runs_wire_2(cli, tmp_path, link):
    with Bench(Scenario(nodes=3, load=0, link=link), capture=tmp_path / "c.pcapng") as bench:
        bench.send(1, b"ping", to=2)
        bench.send(2, b"to all")
        while len(bench.received(2)) + len(bench.received(3)) < 2:
            bench.step()
            assert bench.slot < 10
        assert bench.received(2) == [Packet(1, 2, b"ping")]
        assert bench.received(3) == [Packet(2, None, b"to all")]
        bench.step(5)
        report = bench.report()
    assert report.delivered == 2 and report.virtual_seconds and not report.warnings
    assert "src=2 dst=1 receipt=taken" in cli("decode c.pcapng").stdout


def test_steps_and_reports_do_not_change_the_trace_of_a_run(tmp_path):
    scenario = Scenario(link="rs485", virtual_time=True, slots=60, faults=["reboot:node=2,slot=30"])
    asyncio.run(macstack.run(scenario, trace=tmp_path / "t.csv"))
    with Bench(scenario) as bench:
        for _ in range(20):
            bench.step(3)
            bench.report()
        assert bench.trace == read_trace(tmp_path / "t.csv")


def test_offers_and_faults_act_in_the_next_slot():
    with Bench(Scenario(nodes=2, load=0, link="rs485", protocol="tdma")) as bench:
        bench.step(2)
        bench.offer(1, packets=2)
        bench.step(2)
        bench.fault("lost-beacon:node=1")
        bench.step(3)
        assert [sender for _, _, sender in bench.trace] == [None, None, 1, None, None, None, 1]


@pytest.mark.needs("cc", "arm-none-eabi-gcc", "qemu-system-arm")
@pytest.mark.parametrize("target", ["host", "qemu"])
def test_a_device_answers(target):
    with Bench(Scenario(nodes=2, load=0, link="rs485", firmware={2: target})) as bench:
        bench.send(1, b"ping", to=2)
        while not bench.received(1):
            bench.step(10)
            assert bench.slot < 1000
        assert bench.received(1) == [Packet(2, 1, b"pong")]
        assert (bench.report().virtual_seconds is None) == (target == "qemu")
        with pytest.raises(InputError, match="node 2 is a device"):
            bench.send(2, b"hello")
        with pytest.raises(InputError, match="mtu is 256"):
            bench.send(1, bytes(257))
