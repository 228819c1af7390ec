"""The packets file has one row for each packet of the report."""

import asyncio
import csv
import json
import subprocess
from collections import Counter
from statistics import fmean

import pytest

import macstack
from macstack.lockstep.frames import Data
from macstack.runner.csv_files import PacketWriter
from macstack.sim.agent_frames import Status
from macstack.sim.network import Network
from macstack.sim.traffic import Traffic


def rows_that_add_up(path, report):
    with path.open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == report["arrived"]
    for node in report["nodes"]:
        own = [row for row in rows if row["node"] == str(node["id"])]
        delays = [int(row["departure"]) - int(row["arrival"]) for row in own if row["departure"]]
        assert len(own) == node["arrived"]
        assert len(delays) == node["delivered"]
        assert Counter(row["dropped"] for row in own if row["dropped"]) == node["drops"]
        assert (fmean(delays) if delays else None) == pytest.approx(node["mean_delay"])
    return rows


async def test_test_packets_add_up_to_the_report(tmp_path):
    faults = ["reboot:rate=0.005", "leave:node=2,slot=300,slots=50", "erase:rate=0.1"]
    scenario = macstack.Scenario(link="memory", load=1.2, queue=9, slots=1000, faults=faults)
    report = await macstack.run(scenario, packets=tmp_path / "p.csv")
    assert report.queued and report.drops.keys() == {"full queue", "reboot", "absent"}
    rows = rows_that_add_up(tmp_path / "p.csv", json.loads(report.to_json()))
    assert all(int(row["destination"]) == int(row["node"]) % 4 + 1 for row in rows)


async def test_the_packets_of_applications_add_up_to_the_report(cli, tmp_path):
    url = f"unix://{tmp_path}/channel"
    channel = cli.channel("--nodes 2 --packets p.csv")
    async with macstack.join(url, 1) as one, macstack.join(url, 2) as two:
        await one.send(b"one", to=2, wait=True)
        await two.send(b"all", wait=True)
    channel.terminate()
    rows = rows_that_add_up(tmp_path / "p.csv", await asyncio.to_thread(channel.report))
    assert [(row["node"], row["destination"]) for row in rows] == [("1", "2"), ("2", "all")]


async def test_what_the_channel_cannot_know_stays_empty(tmp_path):
    def status(accepted, queued):
        zeros = dict.fromkeys(Status._fields, 0)
        return Status(**zeros | {"accepted": accepted, "queued": queued})

    traffic = Traffic(Network(2, "cima", 1, 16, 10), iter(()))
    account = traffic.accounts[1]
    account.settle(status(accepted=1, queued=0))
    writer = PacketWriter(tmp_path / "p.csv", traffic, lambda: None)
    for age in (65_534, 65_535):
        traffic.depart(Data(70_000, 1, 2, 0, 0, 0, age, 0, 0, b""), 70_000, age)
    account.settle(status(accepted=4, queued=1))
    account.end_session()
    account.settle(status(accepted=2, queued=2))
    await writer.close(is_hurried=lambda: False)
    assert (tmp_path / "p.csv").read_text().splitlines()[1:] == [
        "1,,,,discarded by the node",
        "1,2,4466,70000,",
        "1,2,,70000,",
        "1,,,,reboot",
        "1,,,,",
        "1,,,,",
    ]
    assert account.arrived == 6


def test_it_cannot_be_another_output(cli, tmp_path):
    cli.refuses("run --packets - --trace -", "also another output")
    scenario = macstack.Scenario(link="memory", slots=1)
    with pytest.raises(macstack.InputError, match="also another output"):
        asyncio.run(macstack.run(scenario, trace=tmp_path / "a", packets=tmp_path / "a"))


def test_a_full_disk_costs_the_file_but_not_the_report(cli):
    report = cli.report("run --link memory --slots 3000 --packets /dev/full", status=1)
    assert report["slots"] == 3000
    assert report["failures"] == [
        "the packets file /dev/full is cut short: no space left on device"
    ]


def test_an_endless_run_ends_with_the_reader(cli):
    run = cli.start("run --link memory --slots 1000000000 --packets -", stdout=subprocess.PIPE)
    assert run.stdout.readline() == b"node,destination,arrival,departure,dropped\n"
    run.stdout.close()
    run.finish()


def test_the_file_is_finished_though_the_reader_of_the_trace_goes(cli):
    run = cli.start("run --link memory --slots 2000 --trace - --packets p", stdout=subprocess.PIPE)
    run.stdout.close()
    run.finish()
    assert "2,000 slots" in run.err.read_text()
