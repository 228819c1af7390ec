"""Builds a sketch for the Arduino Uno, with Debian's packages, and the simulator that runs it."""

import shutil
from collections.abc import Sequence
from pathlib import Path

from macstack.errors import InputError, MacstackError
from macstack.firmware.arduino import write_library
from macstack.system.programs import find_tool, missing, run_tool

MAX_NODES, MAX_PAYLOAD = 16, 64  # of the test sketch

_HARDWARE = (Path("/usr/share/arduino/hardware"), Path("/usr/share/arduino-builder"))
_MEND_DEBIANS_CORE = "-DDECIMAL_DIG=__DECIMAL_DIG__"  # It does not compile without this.


def compile_sketch(sketch: Path, sources: Path, macros: Sequence[str], folder: Path) -> None:
    """Leaves node.elf and node.hex in `folder`, among other files. `macros` are flags."""
    command = [find_tool("arduino-builder"), "-compile", "-fqbn", "arduino:avr:uno"]
    tools = Path(find_tool("avr-gcc")).parent
    if not (_HARDWARE[0] / "arduino/avr").is_dir():
        raise InputError(missing("the Uno's core"))
    for hardware in _HARDWARE:
        command += ["-hardware", str(hardware)]
    libraries = write_library(sources, folder / "libraries").parent
    built = folder / "built"
    built.mkdir()
    flags = " ".join([_MEND_DEBIANS_CORE, *macros])
    command += ["-tools", str(tools), "-prefs", f"compiler.cpp.extra_flags={flags}"]
    command += ["-libraries", str(libraries), "-build-path", str(built)]
    run_tool([*command, str(sketch)], folder)
    for suffix in (".elf", ".hex"):
        shutil.move(built / f"{sketch.name}{suffix}", folder / f"node{suffix}")


def simulator_files(sources: Path) -> list[Path]:
    return [*sorted(sources.glob("ports/arduino/simulator/*.[ch]")), sources / "ports/stepping.h"]


def compile_simulator(sources: Path, program: Path) -> None:
    units = [str(path) for path in simulator_files(sources) if path.suffix == ".c"]
    command = [find_tool("cc"), "-O2", "-Wall", "-Iports", *units, "-lsimavr", "-o", str(program)]
    try:
        run_tool(command, sources)
    except MacstackError as error:
        if "simavr" not in str(error):
            raise
        raise InputError(missing("simavr's library")) from None
