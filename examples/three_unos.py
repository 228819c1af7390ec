"""Three simulated Arduino Unos on an emulated RS-485 line, with no computer in the network.

One runs the library's Hub example, and two its Sensor. This program only listens, and presses a
reset button. It needs the packages that docs/arduino.md names.
"""

import json
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import macstack
from firmware_sim import Bus, Device, Image, build

MACSTACK = [sys.executable, "-m", "macstack"]
SENSORS = (2, 3)
READINGS = 5  # from each sensor, in each part
PATIENCE = 60  # seconds
# An answer's time varies more on an emulated line than on a real one, so the hub's wait is fixed.
LONG_WAIT = "hub.settings.answer_time_us = 50000;\n  hub.begin("


def build_example(folder: Path, name: str, old: str, new: str) -> Image:
    """As a user would: change a line of the example, and compile it."""
    text = (folder / f"Macstack/examples/{name}/{name}.ino").read_text()
    sketch = Path(tempfile.mkdtemp(dir=folder), f"{name}.ino")
    sketch.write_text(text.replace(old, new))
    return build("uno", sketch=sketch)


def has_opened(pid: int, port: str) -> bool:
    with suppress(FileNotFoundError):  # It may close a file while we look.
        return any(fd.readlink() == Path(port) for fd in Path(f"/proc/{pid}/fd").iterdir())
    return False


@contextmanager
def listening(port: str, capture: Path) -> Iterator[None]:
    """Wireshark's passive listener, without Wireshark."""
    flags = ["--capture", "--extcap-interface", "macstack-bus", "--port", port, "--fifo", capture]
    with subprocess.Popen([sys.executable, "-m", "macstack.capture.extcap", *flags]) as listener:
        try:
            while listener.poll() is None and not has_opened(listener.pid, port):
                time.sleep(0.05)
            yield
        finally:
            listener.terminate()


def confirmed_readings(capture: Path) -> Counter[int]:
    decoded = subprocess.run([*MACSTACK, "decode", "--json", capture], capture_output=True)
    records = map(json.loads, decoded.stdout.splitlines())
    return Counter(record["sender"] for record in records if record.get("receipt") == "taken")


def wait_for_readings(capture: Path) -> None:
    deadline = time.perf_counter() + PATIENCE
    readings: Counter[int] = Counter()
    while min(readings[sensor] for sensor in SENSORS) < READINGS:
        if time.perf_counter() > deadline:
            sys.exit(f"The hub has confirmed too few readings: {dict(readings)}")
        time.sleep(1.5)
        readings = confirmed_readings(capture)
    for sensor in SENSORS:
        print(f"The hub has confirmed {readings[sensor]} readings of node {sensor}.", flush=True)


def main(folder: Path) -> int:
    print("Building the sketches.", flush=True)
    library = [*MACSTACK, "firmware", "arduino", "--out", folder]
    subprocess.run(library, check=True, stdout=subprocess.DEVNULL)
    hub = build_example(folder, "Hub", "hub.begin(", LONG_WAIT)
    images = [build_example(folder, "Sensor", "ID = 2", f"ID = {id}") for id in SENSORS]
    clean = folder / "clean.pcapng"
    with ExitStack() as stack:
        tap, hub_port, *ports = stack.enter_context(Bus(4)).ports
        sensors = [stack.enter_context(Device(*pair)) for pair in zip(images, ports, strict=True)]
        with listening(tap, clean):
            stack.enter_context(Device(hub, hub_port))
            wait_for_readings(clean)

        print(f"Resetting node {SENSORS[0]}.", flush=True)
        sensors[0].reset()
        with listening(tap, folder / "healed.pcapng"):
            wait_for_readings(folder / "healed.pcapng")
    print("Verifying the stretch before the reset.\n", flush=True)
    return subprocess.run([*MACSTACK, "verify", clean]).returncode


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        try:
            sys.exit(main(Path(scratch)))
        except macstack.MacstackError as error:
            sys.exit(str(error))
        except KeyboardInterrupt:
            sys.exit(1)
