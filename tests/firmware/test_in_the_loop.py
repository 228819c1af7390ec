"""The firmware in networks: as a process, and as machine code under QEMU."""

import os

import pytest

from firmware_sim import Bus, Device, build
from macstack import Bench, Packet, Scenario
from tests.support import read_trace, wait_for

pytestmark = pytest.mark.needs("cc", "arm-none-eabi-gcc", "qemu-system-arm")

FAULTS = "--fault mishear:rate=0.004 --fault erase:rate=0.05"
MORE_FAULTS = "--fault reboot:rate=0.002 --fault lost-beacon:rate=0.002,slots=20"


@pytest.mark.parametrize(
    "flags",
    [
        "",
        FAULTS,
        f"{FAULTS} --protocol cima-paper",
        f"{FAULTS} {MORE_FAULTS} --fault bit-error:rate=0.0001 --protocol cima-last --nodes 9",
    ],
)
def test_a_mixed_network_has_the_trace_of_a_python_one(cli, tmp_path, flags):
    mixed = cli.report(
        f"run --slots 1500 {flags} --firmware 2=host --firmware 3=qemu --trace m.csv"
    )
    python = cli.report(f"run --slots 1500 {flags} --trace p.csv")
    assert read_trace(tmp_path / "m.csv") == read_trace(tmp_path / "p.csv")
    assert [n["received"] for n in mixed["nodes"]] == [n["received"] for n in python["nodes"]]
    assert mixed["duplicates"] == 0


@pytest.mark.parametrize("target", ["host", "qemu"])
def test_it_rejoins_after_a_reset_and_serves_its_application(target):
    with Device(build(target)) as device, Bench(Scenario(attach={2: device.port})) as bench:
        bench.step(200)
        device.reset()
        bench.step(400)
        bench.send(1, b"ping \0\xff", to=2)
        bench.step(200)
        assert bench.received(1) == [Packet(2, 1, b"pong \0\xff")]
        assert sum(sender == 2 for *_, sender in bench.trace[400:]) > 50
        report = bench.report()
    assert report.collisions <= 2 and report.duplicates == 0 and report.failures == []


def test_an_application_wakes_a_node_that_has_sent_its_last_test_packet():
    with Bench(Scenario(load=0)) as bench:
        bench.offer(1)
        bench.step(10)
        bench.send(1, b"x", to=3)
        bench.step(8)
        assert bench.received(3) == [Packet(1, 3, b"x")]


def test_a_second_run_on_a_bus_starts_with_fresh_counters(cli):
    one, two = (build("host", defines={"NODE_ID": id}) for id in (1, 2))
    with Bus(3) as bus, Device(one, bus.ports[1]), Device(two, bus.ports[2]):
        for _ in range(2):
            flags = "--nodes 2 --slots 30 --slot-time 25ms --min-nodes 2"
            report = cli.report(f"channel --bus {bus.ports[0]} {flags}")
            assert 0 < report["nodes"][0]["received"] <= report["nodes"][1]["arrived"]
            assert report["duplicates"] == report["dropped"] == 0


def test_a_function_that_the_port_lacks_is_named(cli):
    assert "macstack_port_micros" in cli("firmware build host -D MACSTACK_HUB=1", status=1).stderr


def test_a_misspelt_macro_is_refused(cli):
    cli.refuses("firmware build -D NODEID=2", "did you mean 'NODE_ID'")


@pytest.mark.parametrize("baud", [300, 2_000_000])
def test_a_baud_rate_that_the_micro_bit_cannot_make_is_refused(cli, baud):
    assert "from 1200 to 1000000" in cli(f"firmware build microbit -D BAUD={baud}", status=1).stderr


def test_the_hex_file_holds_the_vector_table():
    first = build("microbit", defines={"DRIVER_PIN": 3}).hex.read_text().splitlines()[0]
    assert first.startswith(":1000000000400020")  # at address 0, the top of 16 KiB of RAM


def test_a_missing_tool_is_named(cli):
    env = os.environ | {"PATH": "/nowhere"}
    cli.refuses("run --firmware 2=qemu", "apt-get install gcc-arm-none-eabi", env=env)


@pytest.mark.parametrize("target", ["host", "qemu"])
def test_it_conforms(cli, target):
    device = cli.start(f"firmware run {target}")
    port = wait_for(device.out.read_text).strip()
    assert "10 of 10 checks passed" in cli(f"conform {port} --protocol cima-last").stdout
