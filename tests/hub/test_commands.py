"""`macstack hub` and its nodes as real processes on an emulated line.

On a busy machine their answers come late, so these check what arrives, and not when.
"""

import asyncio
import json
import random
import signal
import sys

import psutil
import pytest

import macstack
import macstack.cli
from firmware_sim import Bus, Device, build
from macstack.testing.python_device import PythonDevice
from tests.support import ROOT, read_trace, wait_for

DATA = random.Random(1).randbytes(20_000)
FAST = "--baud 1000000"


@pytest.fixture
def ports(cli):
    with Bus(4, baud=1_000_000) as bus, cli:
        yield bus.ports


def with_input(cli, line, data=b""):
    path = cli.folder / f"input-{len(cli.started)}"
    path.write_bytes(data)
    with path.open("rb") as file:
        return cli.start(f"{line} {FAST}", stdin=file)


def output(end):
    assert end.wait(90) == 0, end.err.read_text()
    return end.out.read_bytes()


def test_a_run_delivers_its_test_traffic(cli):
    """Such a run goes on until its queues are empty, however busy the machine is."""
    rows = [f"{slot},{slot % 4 + 1}" for slot in range(0, 360, 3)]
    (cli.folder / "in.csv").write_text("\n".join(["slot,node", *rows]))
    report = cli.report(f"run --link rs485 --network 9 --arrivals in.csv --echo {FAST}")
    assert [(node["delivered"], node["received"]) for node in report["nodes"]] == 4 * [(30, 30)]
    assert (report["queued"], report["dropped"], report["duplicates"]) == (0, 0, 0)
    assert report["mean_delay_ms"] > 0


def test_a_node_that_persists_serves_one_hub_after_another(cli, ports):
    node = cli.start(f"node --id 2 --persist --connect {ports[2]} {FAST}")
    for run in (1, 2):
        hub = cli.start(f"hub {ports[0]} --nodes 2 --id 1 --load 0.5 --slots 300 --json - {FAST}")
        assert hub.report()["nodes"][1]["delivered"]
        node.says("the hub has ended its run; waiting for the next", times=run)
    node.terminate()
    node.finish()


def test_both_ends_of_a_pipe_refuse_the_hubs_test_traffic(cli, ports):
    one = with_input(cli, f"hub {ports[0]} --nodes 2 --id 1 --to 2 --load 0.5 --json r.json", b"a")
    two = with_input(cli, f"node --id 2 --to 1 --connect {ports[2]}", DATA[:3000])
    assert (output(one), output(two)) == (DATA[:3000], b"a")
    report = json.loads((cli.folder / "r.json").read_text())
    assert report["queued"] > 0 and report["mean_delay"] is None  # only test packets have a delay


def test_a_hub_sends_no_test_traffic_unless_it_is_asked_to(cli, ports, tmp_path):
    node = cli.start(f"node --id 2 --connect {ports[2]} {FAST}")
    hub = cli.start(f"hub {ports[0]} --nodes 3 --json - --trace t.csv {FAST}")
    node.says("node 2 of 3 joined")
    hub.send_signal(signal.SIGINT)
    report = hub.report()
    assert report["arrived"] == 0 and report["interrupted"]
    assert len(read_trace(tmp_path / "t.csv")) == report["slots"]

    report = cli.report(f"hub {ports[0]} --nodes 2 --id 1 --load 0.5 --slots 300 {FAST}")
    assert all(node["delivered"] for node in report["nodes"]) and not report["duplicates"]
    node.finish()  # the run is over, so it does not wait for another hub


@pytest.mark.parametrize("hub_first", [True, False])
def test_one_adapter_is_the_hub_and_an_end_of_a_pipe(cli, ports, hub_first):
    def hub():
        end = with_input(cli, f"hub {ports[0]} --nodes 2 --id 1 --to 2", DATA)
        end.says("waiting for node 2" if hub_first else "sending beacons")
        return end

    one = hub() if hub_first else None
    two = with_input(cli, f"node --id 2 --to 1 --connect {ports[2]}", DATA[:3000])
    one = one or hub()
    assert (output(one), output(two)) == (DATA[:3000], DATA)
    assert "interrupted" not in one.err.read_text()


def test_a_copy_between_two_nodes_survives_noise_and_a_restart_of_the_hub(cli):
    with Bus(3, baud=1_000_000, noise=1e-4) as bus, cli:
        line = f"hub {bus.ports[0]} --nodes 3 --protocol cima-group {FAST}"
        hub = cli.start(line)
        two = with_input(cli, f"node --id 2 --to 3 --connect {bus.ports[1]}", 4 * DATA)
        three = with_input(cli, f"node --id 3 --to 2 --connect {bus.ports[2]}")
        wait_for(lambda: three.out.stat().st_size, 60)
        hub.kill()
        hub.wait()
        cli.start(line)
        assert (output(two), output(three)) == (b"", 4 * DATA)


async def test_a_pipe_exchanges_plain_bytes_with_a_program_that_confirms_them(cli, ports):
    async with macstack.hub(ports[0], nodes=2, id=1, baud=1_000_000) as gateway:
        end = with_input(cli, f"node --id 2 --to 1 --connect {ports[2]}", DATA[:2000])
        received = b""
        while payload := (await anext(gateway)).payload:
            received += payload
        await gateway.send(b"thanks", to=2)
        await gateway.send(b"", to=2)
        assert await asyncio.to_thread(output, end) == b"thanks"
    assert received == DATA[:2000] and "nothing confirms" not in end.err.read_text()


@pytest.mark.needs("cc")
def test_a_pipe_finds_the_packet_size_of_a_small_device(cli, ports):
    image = build("host", defines={"NODE_ID": 2, "MACSTACK_MAX_PAYLOAD": 40})
    with Device(image, ports[2]):
        hub = with_input(cli, f"hub {ports[0]} --nodes 2 --id 1 --to 2", 20 * b"ping, 16 bytes. ")
        wait_for(lambda: hub.out.stat().st_size >= 320 or hub.poll() is not None, 60)
    # The example application answers each packet that begins with "ping".
    assert hub.out.read_bytes() == 10 * b"pong, 16 bytes. ping, 16 bytes. "


async def test_the_gateway_example_answers_a_node(cli):
    with Bus(2) as bus, cli:
        gateway = cli.spawn([sys.executable, ROOT / "examples/gateway.py", bus.ports[0]])
        async with macstack.join(bus.ports[1], 5) as node:
            await node.send(b"21.5 C", to=1, wait=True)
            assert await anext(node) == macstack.Packet(1, 5, b"thanks")
        assert gateway.out.read_text() == "node 5: b'21.5 C'\n"


def test_a_hub_that_stops_before_its_copy_is_whole_fails(cli, ports):
    hub = with_input(cli, f"hub {ports[0]} --nodes 2 --id 1 --to 2 --slots 5", DATA)
    hub.finish(status=1)
    assert "before the transfer was complete" in hub.err.read_text()


@pytest.mark.needs("ping")
def test_ip_runs_between_the_hub_and_a_node(cli, ports, hosts):
    hub = cli.start(f"hub {ports[0]} --nodes 2 --id 1 --tun cima0 {FAST}", hosts.within(0))
    node = cli.start(f"node --id 2 --tun cima0 --connect {ports[2]} {FAST}", hosts.within(1))
    for end in (hub, node):
        end.says("MTU 1500")
    for address in ("10.77.0.2", "fd77::2"):
        hosts.run(0, f"ping -c 2 -i 0.2 -w 30 -s 1200 {address}")
    hub.terminate()
    hub.finish()

    line = f"hub {ports[0]} --nodes 2 --id 1 --tun cima0 --mtu 256 {FAST}"
    cli.start(line, hosts.within(0)).says("MTU 256")
    hosts.run(1, "ping -c 2 -i 0.2 -w 30 -s 1000 10.77.0.1")
    node.says("MTU 256")


def test_a_second_hub_says_why_it_does_not_start(cli, ports):
    cli.start(f"channel --bus {ports[0]} --nodes 2 --slot-time 5ms {FAST}").says("sending beacons")
    for _ in range(5):  # on a busy machine the first one can stall while the second listens
        second = cli.start(f"hub {ports[1]} --nodes 2 --slots 1 {FAST}")
        if second.wait(60):
            break
    second.finish(status=1)
    assert "a channel of wire version 1 sends beacons on" in second.err.read_text()


def test_an_idle_hub_sleeps_in_every_slot(cli, ports, tmp_path):
    hub = cli.start(f"hub {ports[0]} --nodes 2 --json - {FAST} --answer-time 5ms")
    hub.says("sending beacons")
    process = psutil.Process(hub.pid)
    before = process.num_ctx_switches().voluntary
    wait_for(lambda: process.num_ctx_switches().voluntary > before + 100)
    hub.terminate()
    assert hub.report()["slots"] > 10


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("/dev/no-such-port --nodes 2", "no such port"),
        ("tcp://127.0.0.1:1 --nodes 2", "needs a serial port"),
        ("x --nodes 255", "from 1 to 254"),
        ("x --nodes 1", "2 nodes or more"),
        ("x --nodes 2 --to 2", "--id K"),
        ("x --nodes 2 --id 1", "--id goes with --to or --tun"),
        ("x --nodes 2 --id 3 --to 1", "no node 3"),
        ("x --nodes 2 --id 1 --to 2 --json -", "cannot share standard output"),
        ("x --nodes 2 --protocol central", "needs a view of every queue"),
        ("x --nodes 2 --guard 5ms --answer-time 2ms", "answer time of 2ms is too short"),
        ("x --nodes 2 --mtu 8 --payload 9 --load 1", "more than the mtu"),
    ],
)
def test_bad_flags_are_refused(flags, words, capsys):
    assert macstack.cli.main(["hub", *flags.split()]) == 2
    assert words in capsys.readouterr().err


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"nodes": 255}, "nodes must be from 1 to 254"),
        ({"id": 3}, "no node 3"),
        ({"network": -1}, "network must be from 0 to 255"),
        ({"answer_time": 0.01}, "not a time with its unit"),
        ({"protocol": "cmia"}, "did you mean 'cima'"),
        ({"buffer": 0}, "at least one packet"),
    ],
)
async def test_bad_arguments_are_refused(settings, words):
    with pytest.raises(macstack.InputError, match=words):
        async with macstack.hub("x", **{"nodes": 2, "id": 1} | settings):
            pass


def test_the_settings_of_a_hub_are_named_where_there_is_none(cli):
    warnings = cli.report("run --link memory --slots 9 --network 3 --mtu 64")["warnings"]
    assert [warning.split()[0] for warning in warnings[:2]] == ["network", "mtu"]


def test_a_bus_counts_a_pipe_before_its_first_beacon(cli, ports):
    channel = cli.start(f"channel --bus {ports[0]} --nodes 2 --min-nodes 2 --load 0 {FAST}")
    one = with_input(cli, f"node --id 1 --to 2 --connect {ports[1]}", b"from one")
    two = with_input(cli, f"node --id 2 --to 1 --connect {ports[2]}", b"from two")
    assert (output(one), output(two)) == (b"from two", b"from one")
    assert channel.poll() is None


async def test_the_python_device_answers_after_a_guard():
    with PythonDevice(2) as device:
        async with macstack.hub(device.port, nodes=2, id=1, guard="1ms") as hub:
            for _ in range(5):
                await hub.send(b"hello", to=2, wait=True)
        assert device._node.status().received == 5
