"""The C node as it is deployed: built with MACSTACK_TEST_AGENT=0."""

import asyncio

import pytest

import macstack
from firmware_sim import Bus, Device, Image, build
from macstack.core.frames import FLAG_LAST, FLAG_TEST
from macstack.lockstep import frames as wire
from macstack.sim.agent_frames import Offer, Query, Reset
from macstack.sim.network import Mode
from tests.firmware.scripted import compile_scripted, scripted_node

pytestmark = pytest.mark.needs("cc")

BOOT = 5
WELCOME = wire.Welcome(1, 7, 2, 256, 0, bytes(16), b"")
on_both_links = pytest.mark.parametrize("mode", [Mode.LOCK_STEP, Mode.BUS])


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    return compile_scripted(tmp_path_factory.mktemp("scripted"), "-DMACSTACK_TEST_AGENT=0")


@pytest.fixture
def node(program):
    """Node 1 of 2, which owns the slot of its first beacon."""
    with scripted_node(program) as node:
        node.init(1, BOOT)
        node.hear(WELCOME)
        yield node


def beacon(mode):
    return wire.Beacon(0, 2, 1, mode, 256, 0, 0, 0, 0, bytes(8))


def test_its_hello_asks_for_no_test_packets(node):
    [hello] = node.hear(wire.Invite(bytes(16)))
    assert hello.flags == wire.FLAG_APPLICATION


@on_both_links
def test_an_offer_does_not_make_it_send(node, mode):
    said = node.hear(Offer(1, 2, 16, 0, 9), beacon(mode))
    assert wire.Data not in map(type, said)


@on_both_links
def test_no_offer_reset_or_query_disturbs_its_application(node, mode):
    node.send(2, b"mine")
    assert node.hear(Offer(1, 2, 1500, 0, 9), Reset(1, 99, 99), Query(1)) == []
    [data] = node.hear(beacon(mode))
    assert (data.boot, data.seq, data.flags, data.payload) == (BOOT, 0, FLAG_LAST, b"mine")


@on_both_links
def test_its_application_gets_no_test_packets(node, mode):
    node.hear(beacon(mode))
    for seq, (flags, payload) in enumerate([(FLAG_TEST, b"test"), (0, b"real")]):
        if mode == Mode.BUS:
            node.hear(wire.Data(0, 2, 1, 0, seq, flags, 0, 0, 0, payload))
        else:
            node.hear(wire.Relay(seq, 2, 1, 0, seq, flags, payload))
    assert node.packets == [(2, 1, b"real")]


async def assert_pongs(url):
    async with asyncio.timeout(60), macstack.join(url, 1) as one:
        packets = aiter(one)
        for number in range(3):
            await one.send(b"ping %d" % number, to=2)
            assert await anext(packets) == macstack.Packet(2, 1, b"pong %d" % number)


@pytest.mark.needs("arm-none-eabi-gcc", "qemu-system-arm")
async def test_the_built_image_serves_its_application_on_a_link_of_its_own(cli, tmp_path):
    cli("firmware build microbit -D MACSTACK_TEST_AGENT=0 --out image")
    image = Image(tmp_path / "image/node.elf", tmp_path / "image/node.hex")
    assert b"macstack_agent_hear" not in image.path.read_bytes()
    with Device(image) as device:
        cli.channel(f"--nodes 2 --attach 2={device.port}")
        await assert_pongs(f"unix://{tmp_path}/channel")


async def test_it_serves_its_application_on_a_bus(cli):
    image = build("host", defines={"MACSTACK_TEST_AGENT": 0, "NODE_ID": 2})
    with Bus(3) as bus, Device(image, bus.ports[2]):
        cli.start(f"channel --nodes 2 --bus {bus.ports[0]} --slot-time 50ms --load 0")
        await assert_pongs(bus.ports[1])


def test_the_switch_is_0_or_1(cli):
    done = cli("firmware build -D MACSTACK_TEST_AGENT=2", status=1)
    assert "MACSTACK_TEST_AGENT must be 0 or 1" in done.stderr


def test_a_run_with_it_succeeds_and_says_what_is_not_known(cli):
    with Device(build("host", defines={"MACSTACK_TEST_AGENT": 0})) as device:
        report = cli.report(f"run --slots 300 --attach 2={device.port}")
        assert "built without the test agent?" in cli(f"conform {device.port}", status=1).stdout
    assert "node 2 gave no counters at the end" in report["warnings"][0]
    assert report["nodes"][1]["received"] == report["nodes"][0]["delivered"] > 50
