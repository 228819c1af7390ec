"""The example sketches on the host. Only TestDevice is a test node."""

import subprocess
from pathlib import Path

import pytest

from macstack.core import frames as v2
from macstack.core.frames import FLAG_TEST
from macstack.firmware.arduino import write_library
from macstack.firmware.toolchain import SOURCES
from macstack.lockstep import frames as v1
from macstack.lockstep.codec import Decoder, encode
from macstack.sim.agent_frames import Offer, Query, Reset, Status
from macstack.sim.network import Mode

pytestmark = pytest.mark.needs("c++")

HERE = Path(__file__).parent
CALL = v2.Announce(0, 2, 8, 32, guard=0, answer_time=500, called=2)
BEACON = v2.Beacon(0, 0)
V1_BEACON = v1.Beacon(0, 2, 8, Mode.BUS, 32, 0, 0, 0, 0, bytes(8))
INVITE = v1.Invite(bytes(16))


def orders_for(id):
    return [Reset(id, 99, 0), Offer(id, 3, 16, 0, 9), Query(id)]


def example(name, folder, *flags):
    """A function from the frames that it hears to those that it sends. None is a silence."""
    library = write_library(SOURCES, folder)
    sketch = f'-DSKETCH="{library}/examples/{name}/{name}.ino"'
    compiler = ["c++", "-std=c++17", f"-I{HERE}", f"-I{library}/src", sketch, *flags]
    subprocess.run([*compiler, HERE / "example.cpp", "-o", folder / name], check=True)

    def run(frames):
        lines = [encode([frame] if frame else []).hex() + "\n" for frame in frames]
        said = subprocess.check_output([folder / name], input="".join(lines).encode())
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


def test_two_files_of_a_sketch_cannot_share_a_node_with_different_sizes(tmp_path, capfd):
    other = tmp_path / "other.cpp"
    other.write_text(
        "#define MACSTACK_MAX_PAYLOAD 64\n"
        "#include <Macstack.h>\n"
        "extern MacstackNode node;\n"
        "void serialEvent() { node.poll(); }\n"
    )
    with pytest.raises(subprocess.CalledProcessError):
        example("Sensor", tmp_path, other)
    assert "undefined reference to `node'" in capfd.readouterr().err
