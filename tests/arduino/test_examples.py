"""The example sketches on the host. Only TestDevice is a test node."""

import subprocess

import pytest

from macstack.core import frames as v2
from macstack.core.frames import FLAG_TEST
from macstack.lockstep import frames as v1
from macstack.lockstep.codec import Decoder, encode
from macstack.sim.agent_frames import Offer, Query, Reset, Status
from macstack.sim.network import Mode
from tests.arduino.host import compile_for_host

pytestmark = pytest.mark.needs("c++")

CORES = ["ESP32", "ESP8266", "RP2040", "RP2040 MBED", "SAMD", "RENESAS"]
HARDWARE_RANDOM = 0x4321
CALL = v2.Announce(0, 2, 8, 32, guard=0, answer_time=500, called=2)
BEACON = v2.Beacon(0, 0)
V1_BEACON = v1.Beacon(0, 2, 8, Mode.BUS, 32, 0, 0, 0, 0, bytes(8))
INVITE = v1.Invite(bytes(16))


def orders_for(id):
    return [Reset(id, 99, 0), Offer(id, 3, 16, 0, 9), Query(id)]


def example(name, folder, *flags):
    """A function from the frames that it hears to those that it sends. None is a silence."""
    sketch = f'-DSKETCH="{folder}/Macstack/examples/{name}/{name}.ino"'
    has_driver = f"-DHAS_DRIVER={int(name != 'TestDevice')}"
    program = compile_for_host(folder, "example.cpp", sketch, has_driver, *flags)

    def run(frames):
        lines = [encode([frame] if frame else []).hex() + "\n" for frame in frames]
        said = subprocess.check_output([program], input="".join(lines).encode())
        return Decoder().feed(said)

    return run


def test_the_test_device_obeys_orders_and_follows_an_invite(tmp_path):
    device = example("TestDevice", tmp_path, "-DNODE_ID=2")
    _, status, data, here, hello = device([CALL, *orders_for(2), BEACON, CALL, INVITE, INVITE])
    assert (type(status), type(hello)) == (Status, v1.Hello)
    assert data.flags & FLAG_TEST
    assert here.boot == 99


def test_the_sensor_obeys_no_order_and_stays_on_version_2(tmp_path):
    sensor = example("Sensor", tmp_path)
    intrusions = [*orders_for(2), INVITE, INVITE, V1_BEACON]
    said = sensor([CALL, *intrusions, BEACON, CALL])
    assert said == sensor([CALL, *[None] * len(intrusions), BEACON, CALL])
    assert [type(frame) for frame in said] == [v2.Here, v2.Data, v2.Here]


def test_the_hub_obeys_no_order_and_takes_none_for_a_collision(tmp_path):
    hub = example("Hub", tmp_path)
    said = hub(3 * [*orders_for(1), INVITE, INVITE, V1_BEACON, v1.Hello(2)])
    assert {type(frame) for frame in said} == {v2.Announce, v2.Beacon}
    assert {frame.history for frame in said if type(frame) is v2.Beacon} == {0}


@pytest.mark.parametrize("core", CORES)
def test_the_examples_work_on_a_stand_in_for_each_core(tmp_path, core):
    flags = [f"-DARDUINO_ARCH_{name}" for name in core.split()]
    here, data = example("Sensor", tmp_path / "sensor", *flags)([CALL, BEACON])
    assert data.payload == (513).to_bytes(2, "little")
    assert (here.boot == HARDWARE_RANDOM) == (core in ("ESP32", "ESP8266", "RP2040"))
    assert v2.Beacon in map(type, example("Hub", tmp_path / "hub", *flags)([None, None]))


@pytest.mark.parametrize("payload", [32, 64])
def test_two_files_of_a_sketch_share_a_node_only_with_the_same_sizes(tmp_path, capfd, payload):
    other = tmp_path / "other.cpp"
    other.write_text(
        f"#define MACSTACK_MAX_PAYLOAD {payload}\n"
        "#include <Macstack.h>\n"
        "extern MacstackNode node;\n"
        'bool report() { return node.send(1, "hi", 2); }\n'
    )
    if payload == 32:
        assert example("Sensor", tmp_path, other)([CALL])
        return
    with pytest.raises(subprocess.CalledProcessError):
        example("Sensor", tmp_path, other)
    assert "undefined reference to `node[abi:macstack_max_nodes" in capfd.readouterr().err


def test_no_macro_of_a_sketch_gets_into_the_library_or_is_lost(tmp_path):
    names = ["STOPPED", "V2_ACCEPTED", "VERSION", "Line", "id", "size", "state", "latest", "line"]
    other = tmp_path / "other.cpp"
    other.write_text(
        "#include <Arduino.h>\n#define MACSTACK_HUB 1\n"
        + "".join(f"#define {name} 3\n" for name in names)
        + "#include <Macstack.h>\n"
        + f"static_assert({' + '.join(names)} == {3 * len(names)});\n"
        + "int FLOWS, MIXER;  // and no macro of the library is left\n"
    )
    assert example("Sensor", tmp_path, other)([CALL])
