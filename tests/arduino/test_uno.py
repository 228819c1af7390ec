"""The library as the Arduino tools build it, and its examples on a simulated Uno."""

import json
import os
import re
import subprocess
import sys
import time
import zipfile

import psutil
import pytest

from firmware_sim import Bus, Device, build
from macstack import Bench, Packet, Scenario
from macstack.firmware.toolchain import SOURCES
from tests.support import ROOT, is_gone, wait_for

pytestmark = pytest.mark.needs("cc", "arduino-builder", "avr-gcc")

EXAMPLES = SOURCES / "ports/arduino/examples"
FLASH, RAM = 32_256, 2048  # beside the boot loader
STACK = 128


@pytest.fixture(scope="module")
def slow_image(tmp_path_factory):
    """The test device with delay(10) in its loop, and with sizes that are not the defaults."""
    sketch = tmp_path_factory.mktemp("slow") / "Slow.ino"
    text = (EXAMPLES / "TestDevice/TestDevice.ino").read_text()
    assert text.count("  node.poll();\n") == 1
    sizes = "#define MACSTACK_MAX_NODES 5\n#define MACSTACK_MAX_PAYLOAD 100\n"
    sketch.write_text(sizes + text.replace("  node.poll();\n", "  node.poll();\n  delay(10);\n"))
    return build("uno", sketch=sketch)


def test_the_library_and_its_zip(cli, tmp_path):
    assert cli("firmware arduino --out out").stdout.split() == ["out/Macstack", "out/Macstack.zip"]
    library = tmp_path / "out/Macstack"
    files = {str(path.relative_to(library.parent)) for path in library.rglob("*.*")}
    assert files <= set(zipfile.ZipFile(tmp_path / "out/Macstack.zip").namelist())
    compiled_apart = [name for name in files if name.endswith((".c", ".cpp"))]
    assert compiled_apart == ["Macstack/src/MacstackYield.cpp"]  # It has none of the settings.
    version = json.loads((library / "library.json").read_text())["version"]
    assert version in cli("--version").stdout
    assert f"version={version}\n" in (library / "library.properties").read_text()
    cli.refuses("firmware arduino --out out", "exists already")
    cli.refuses("firmware build --sketch nothing.ino", "no sketch")


def test_a_change_in_a_sketchs_subfolder_is_built(cli, tmp_path):
    header = tmp_path / "Blink/src/pins.hpp"
    header.parent.mkdir(parents=True)
    sketch = '#include "src/pins.hpp"\nvoid setup() { pinMode(LED, OUTPUT); }\nvoid loop() {}\n'
    (tmp_path / "Blink/Blink.ino").write_text(sketch)
    images = set()
    for pin in (3, 4):
        header.write_text(f"#define LED {pin}\n")
        cli("firmware build --sketch Blink --out out uno")  # a target may follow the flags
        images.add((tmp_path / "out/node.hex").read_text())
    assert len(images) == 2


@pytest.mark.parametrize("name", ["Sensor", "Hub"])
def test_an_example_leaves_half_of_an_uno_free(name):
    sizes = subprocess.check_output(["avr-size", build("uno", sketch=EXAMPLES / name).path])
    code, data, zeroed = map(int, sizes.splitlines()[1].split()[:3])
    print(f"{name}: flash {code + data}, RAM {data + zeroed}")
    assert code + data <= FLASH / 2 and data + zeroed + STACK <= RAM / 2


def test_a_sketch_with_a_delay_conforms(cli, slow_image):
    with Device(slow_image) as device:
        said = cli(f"conform {device.port} --slot-time 100ms").stdout
    assert "up to 5 nodes and 100 bytes" in said and "10 of 10 checks passed" in said


def test_a_sketch_with_a_delay_receives_in_real_time(slow_image):
    with Device(slow_image) as device:
        scenario = Scenario(nodes=2, rates=[0.9, 0], slot_time="30ms", attach={2: device.port})
        with Bench(scenario) as bench:
            bench.step(60)
            relays = bench._network.channel.relays[2]
            assert relays.confirmed > 0.7 * (relays.confirmed + len(relays.waiting)) > 10


def test_each_boot_has_a_new_id_and_the_sketch_gets_its_packets(slow_image):
    boots = set()
    for _ in range(2):
        with Device(slow_image) as device:
            for _ in range(2):
                with Bench(Scenario(load=0, attach={2: device.port})) as bench:
                    bench.send(1, b"ping \0\xff", to=2)
                    bench.step(20)
                    assert bench.received(1) == [Packet(2, 1, b"pong \0\xff")]
                    boots.add(bench._network.hello(2).boot)
                device.reset()
    assert len(boots) == 4


def test_an_uno_has_the_trace_of_a_python_node_and_serves_pytest(cli, tmp_path):
    run = "run --slots 150 --protocol cima-group --fault erase:rate=0.05 --trace -"
    assert cli(f"{run} --firmware 2=uno").stdout == cli(f"{run} --link memory").stdout
    (tmp_path / "test_device.py").write_text((ROOT / "examples/test_device.py").read_text())
    assert (
        "1 passed" in cli.spawn([sys.executable, "-m", "pytest", "--macstack-device=uno"]).finish()
    )


def is_computing(process):
    before = process.cpu_times()
    time.sleep(0.3)
    return process.cpu_times() != before


def test_an_uno_waits_for_its_line_and_for_the_other_unos(slow_image):
    earlier = set(psutil.Process().children())
    with Bus(2) as bus, Device(slow_image, bus.ports[0]) as device:
        uno = psutil.Process(device.pid)
        [line] = set(psutil.Process().children()) - earlier - {uno}
        with Device(slow_image, bus.ports[1]) as other:
            for stalled in (line, psutil.Process(other.pid)):
                stalled.suspend()
                wait_for(lambda: not is_computing(uno))
                stalled.resume()
                wait_for(lambda: is_computing(uno))
        # The other is now switched off. The first look may still see steps granted before that.
        for _ in range(2):
            wait_for(lambda: is_computing(uno))
        assert not is_gone(line)


def test_three_unos_need_no_computer(cli, tmp_path):
    example = [sys.executable, ROOT / "examples/three_unos.py"]
    demo = cli.spawn(example, env=os.environ | {"TMPDIR": str(tmp_path)})
    before, after = demo.finish().split("Resetting node 2")
    for said in (before, after):
        assert re.findall(r"confirmed [345] readings of node (\d)", said) == ["2", "3"]
    assert "LED is off" in before and "LED is on" in after
