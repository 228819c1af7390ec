"""Builds the C node for a port, once for each set of sources and options."""

import hashlib
import os
import re
import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from macstack.errors import InputError, MacstackError
from macstack.firmware import uno
from macstack.firmware.arduino import TEST_SKETCH
from macstack.system.programs import find_tool, run_tool
from macstack.system.pty import require_ptys
from macstack.text import reason, unknown

SOURCES = Path(__file__).parents[2] / "firmware_sim"  # the package beside this one
MAX_NODES, MAX_PAYLOAD = 32, 256  # the defaults of macstack_config.h
FLAGS = ("-std=c99", "-Os", "-g", "-Wall", "-Wextra", "-Werror")
CORTEX_M0 = ("-mcpu=cortex-m0", "-mthumb", "-ffreestanding")
ASSERTIONS = "-DMACSTACK_ASSERT=assert"

_DEFAULT_DEFINES = {"MACSTACK_CIMA_GROUP": 1}
# The sources test these macros too, but they are not for users to set.
_INTERNAL_MACROS = {
    "ARDUINO",
    "MACSTACK_API",
    "MACSTACK_ASSERT",
    "MACSTACK_TEXT",
    "SERIAL_RX_BUFFER_SIZE",
    "__cplusplus",
}
_PORTS = {"host": "host", "qemu": "microbit", "microbit": "microbit", "uno": "arduino"}
_SKETCH_SUFFIXES = (".ino", ".pde", ".c", ".cpp", ".S", ".h", ".hh", ".hpp", ".tpp", ".ipp")


@dataclass(frozen=True, slots=True)
class Image:
    """`path` is the host's program or a board's ELF, and `hex` the file to flash.

    `is_uno` tells an Arduino Uno's image from a micro:bit's.
    """

    path: Path
    hex: Path | None = None
    is_uno: bool = False


def build(
    target: str,
    *,
    defines: Mapping[str, int] | None = None,
    sources: str | Path = SOURCES,
    sketch: str | Path | None = None,
) -> Image:
    """Build for `host`, for `microbit` (also called `qemu`), or for `uno`.

    `defines` sets macros such as NODE_ID and MACSTACK_MAX_NODES. MACSTACK_CIMA_GROUP is 1 unless
    it is among them. `sources` is a folder with `core` and `ports`, for a changed copy of the
    firmware. `sketch` is an .ino file for the Uno, in place of the library's TestDevice.
    """
    if target not in _PORTS:
        raise InputError(unknown("firmware", target, _PORTS))
    _check_system(target)
    root, port = Path(sources).resolve(), _PORTS[target]
    if not (root / "ports" / port).is_dir():
        raise InputError(f"{sources} has no folder ports/{port}")
    if sketch and target != "uno":
        raise InputError(f"a sketch is for the uno, and not for {target}")
    files = sorted(path for name in ("core", "ports") for path in (root / name).rglob("*.*"))
    if target == "uno":
        return _build_sketch(Path(sketch or root / TEST_SKETCH), root, files, defines or {})
    _check_defines(defines or {}, files)
    compiler = find_tool("cc" if port == "host" else "arm-none-eabi-gcc")
    command = [compiler, *FLAGS, "-Icore", "-Iports"]
    command += _as_flags({**_DEFAULT_DEFINES, **(defines or {})})
    if port == "host":
        command.append(ASSERTIONS)
    command += [
        str(path.relative_to(root))
        for path in files
        if path.suffix == ".c" and path.parent.name in ("core", port)
    ]
    folder = _folder_for(port, command, [Path(compiler), *files])
    if port == "host":
        _make_once([folder / "node"], lambda scratch: _link(command, root, scratch / "node"))
        return Image(folder / "node")
    command += [*CORTEX_M0, "-nostdlib", "-Tports/microbit/nrf51.ld", "-lgcc"]
    _make_once([folder / "node.hex", folder / "node.elf"], partial(_link_for_flash, command, root))
    return Image(folder / "node.elf", folder / "node.hex")


def _check_system(target: str) -> None:
    if target == "host":
        require_ptys("the host firmware", "build for the microbit or an Arduino, or use WSL")
    if target == "uno" and sys.platform != "linux":
        raise InputError(
            "building for the uno needs Debian's Arduino packages; here, run"
            " `macstack firmware arduino --out DIR`, and build in the Arduino IDE"
        )


def build_simulator() -> Path:
    """The program that runs an Uno's image."""
    program = _folder_for("simavr", [], uno.simulator_files(SOURCES)) / "simulator"
    _make_once([program], lambda scratch: uno.compile_simulator(SOURCES, scratch / program.name))
    return program


def _build_sketch(sketch: Path, root: Path, files: list[Path], defines: Mapping[str, int]) -> Image:
    if sketch.is_dir():
        sketch /= f"{sketch.resolve().name}.ino"
    if sketch.suffix != ".ino" or not sketch.is_file():
        raise InputError(f"{sketch} is no sketch: name an .ino file, or its folder")
    sketch = sketch.resolve()
    inputs = [*files, *_sources_of_sketch(sketch)]
    _check_defines(defines, inputs)
    macros = _as_flags(defines)
    folder = _folder_for("uno", [sketch.name, *macros], [Path(find_tool("avr-gcc")), *inputs])
    image = Image(folder / "node.elf", folder / "node.hex", is_uno=True)
    _make_once([folder / "node.hex", image.path], partial(uno.compile_sketch, sketch, root, macros))
    return image


def _sources_of_sketch(sketch: Path) -> list[Path]:
    """Those in subfolders too, so that a change in `src/` is built and not taken from the cache."""
    paths = sketch.parent.rglob("*")
    return sorted(path for path in paths if path.suffix in _SKETCH_SUFFIXES and path.is_file())


def _as_flags(macros: Mapping[str, int]) -> list[str]:
    return [f"-D{name}={value}" for name, value in sorted(macros.items())]


def _link(command: list[str], root: Path, program: Path) -> None:
    run_tool([*command, "-o", str(program)], root)


def _link_for_flash(command: list[str], root: Path, folder: Path) -> None:
    _link(command, root, folder / "node.elf")
    run_tool([find_tool("arm-none-eabi-objcopy"), "-Oihex", "node.elf", "node.hex"], folder)


def _check_defines(defines: Mapping[str, int], files: list[Path]) -> None:
    """The compiler would take a misspelt macro in silence."""
    text = b"\n".join(path.read_bytes() for path in files).decode(errors="replace")
    for name in defines:
        if not re.search(rf"\b{re.escape(name)}\b", text):
            options = set(re.findall(r"#ifn?def (\w+)\b(?<!_H)", text)) - _INTERNAL_MACROS
            raise InputError(unknown("macro", name, sorted(options)))


def _cache() -> Path:
    root = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(root, "macstack").absolute()


def _folder_for(name: str, options: Sequence[str], inputs: Sequence[Path]) -> Path:
    digest = hashlib.sha256(repr(options).encode())
    for path in inputs:
        digest.update(os.fsencode(path.name))
        digest.update(hashlib.sha256(path.read_bytes()).digest())
    return _cache() / f"{name}-{digest.hexdigest()[:16]}"


def _make_once(outputs: Sequence[Path], make: Callable[[Path], None]) -> None:
    """`make` writes them to a folder aside, since other runs may be building the same."""
    if outputs[-1].exists():
        return
    folder = outputs[-1].parent
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            make(Path(scratch))
            for output in outputs:
                Path(scratch, output.name).replace(output)
    except OSError as error:
        where = f"{_cache()}: {reason(error)}"
        raise MacstackError(f"cannot build in {where}; set XDG_CACHE_HOME") from None
