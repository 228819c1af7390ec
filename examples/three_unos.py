"""Three simulated Arduino Unos on an RS-485 line, with no computer in the network.

One runs the library's Hub example, and two its Sensor, in virtual time. This program only turns a
knob and presses a reset button. It needs the packages that docs/arduino.md names.
"""

import asyncio
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

import macstack
from firmware_sim import Image, build

MACSTACK = [sys.executable, "-m", "macstack"]
LED = 13


def build_sensor(examples: Path, id: int) -> Image:
    """As a user would: give the example another id, and compile it."""
    text = (examples / "Sensor/Sensor.ino").read_text()
    sketch = examples / f"Sensor{id}/Sensor{id}.ino"
    sketch.parent.mkdir()
    sketch.write_text(text.replace("ID = 2", f"ID = {id}"))
    return build("uno", sketch=sketch)


def watch(simulation: macstack.Simulation, seconds: float) -> None:
    simulation.frames.clear()
    simulation.run(asyncio.sleep(seconds))
    beacons = [frame for frame in simulation.frames if frame.kind == "Beacon"]
    readings = Counter(beacon.winner for beacon in beacons if beacon.receipt == 1)
    for sensor, count in sorted(readings.items()):
        print(f"The hub has confirmed {count} readings of node {sensor}.", flush=True)


def main(folder: Path) -> None:
    print("Building the sketches.", flush=True)
    library = [*MACSTACK, "firmware", "arduino", "--out", folder]
    subprocess.run(library, check=True, stdout=subprocess.DEVNULL)
    examples = folder / "Macstack/examples"
    with macstack.Simulation() as simulation:
        hub = simulation.device(build("uno", sketch=examples / "Hub"))
        sensors = [simulation.device(build_sensor(examples, id)) for id in (2, 3)]
        watch(simulation, seconds=2)
        print(f"Its LED is {'on' if hub.pin(LED) else 'off'}.")

        print("Resetting node 2, and raising both inputs to 4 V.", flush=True)
        sensors[0].reset()
        for sensor in sensors:
            sensor.set_analog(0, volts=4)
        watch(simulation, seconds=2)
        print(f"Its LED is {'on' if hub.pin(LED) else 'off'}.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        try:
            main(Path(scratch))
        except macstack.MacstackError as error:
            sys.exit(str(error))
        except KeyboardInterrupt:
            sys.exit(1)
