"""Build the C node, boot it on a pseudo-terminal, copy its sources, or make the Arduino library."""

import argparse
import logging
import re
import shutil
import signal
from contextlib import suppress
from pathlib import Path

from macstack.errors import InputError
from macstack.firmware import arduino
from macstack.firmware.device import Device, require_simulators
from macstack.firmware.toolchain import SOURCES, Image, build
from macstack.scenario.unused import ignored
from macstack.text import reason

log = logging.getLogger("macstack")

_MICROBIT_MACROS = ("BAUD", "TX_PIN", "RX_PIN", "DRIVER_PIN")


def _define(text: str) -> tuple[str, int]:
    if not (match := re.fullmatch(r"([A-Za-z_]\w*)=(\d{1,10})", text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=NUMBER, as in NODE_ID=2")
    return match[1], int(match[2])


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "action",
        choices=("build", "run", "copy", "arduino"),
        help="build prints the image's files. run builds, boots, prints its port, and goes on until"
        " Ctrl-C. copy writes the C sources to --out, and arduino the library",
    )
    add("target", nargs="?", help="host (default), uno, or microbit, also called qemu")
    add(
        "-D",
        type=_define,
        action="append",
        default=[],
        dest="defines",
        metavar="NAME=NUMBER",
        help="repeatable, as in NODE_ID=2, MACSTACK_MAX_NODES=64 or MACSTACK_TEST_AGENT=0;"
        " docs/firmware.md lists them all",
    )
    add("--sources", metavar="DIR", help="build your changed copy")
    add("--sketch", metavar="FILE.ino", help="for the uno: yours, and not the library's TestDevice")
    add("--out", type=Path, metavar="DIR", help="where the built files, sources or library go")
    add("--port", help="run on this serial port, and not on a new pseudo-terminal")


def main(args: argparse.Namespace) -> int:
    for warning in _unused_flags(args):
        log.warning("warning: %s", warning)
    if args.action == "copy":
        _copy(args.out)
        return 0
    sources = args.sources or SOURCES
    if args.action == "arduino":
        _write_library(Path(sources), args.out)
        return 0
    if args.action == "run":
        require_simulators()
    target = args.target or ("uno" if args.sketch else "host")
    image = build(target, defines=dict(args.defines), sources=sources, sketch=args.sketch)
    files = _built_files(image, args.out)
    if args.action == "build":
        print(*files, sep="\n")
        return 0
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), Device(image, args.port) as device:
        print(device.port, flush=True)
        signal.pause()
    return 0


def _unused_flags(args: argparse.Namespace) -> list[str]:
    warnings = []
    if args.port and args.action != "run":
        warnings.append(ignored("--port", "only `firmware run` opens a port"))
    given = {"the target": args.target, "-D": args.defines, "--sketch": args.sketch}
    if args.action == "copy":
        given["--sources"] = args.sources
        why = "`firmware copy` writes the original sources of all ports"
        warnings += [ignored(name, why) for name, value in given.items() if value]
    elif args.action == "arduino":
        why = "the library is the same for all boards, and takes its settings from the sketch"
        warnings += [ignored(name, why) for name, value in given.items() if value]
    elif args.target in (None, "host", "uno") and not args.sources and not args.sketch:
        macros = [name for name in dict(args.defines) if name in _MICROBIT_MACROS]
        warnings += [ignored(f"-D {name}", "only the micro:bit has it") for name in macros]
    defines = dict(args.defines)
    if args.action != "copy" and defines.get("MACSTACK_WIRE_2") == 0 and "NETWORK_ID" in defines:
        warnings.append(ignored("-D NETWORK_ID", "only wire version 2 has a network id"))
    return warnings


def _built_files(image: Image, out: Path | None) -> list[Path]:
    """The files of an image, copied into `out` if that is given."""
    files = [path for path in (image.path, image.hex) if path]
    if not out:
        return files
    try:
        out.mkdir(parents=True, exist_ok=True)
        return [Path(shutil.copy(path, out)) for path in files]
    except OSError as error:
        raise InputError(f"cannot write {out}: {reason(error)}") from None


def _write_library(sources: Path, out: Path | None) -> None:
    if not out:
        raise InputError("say where the library goes, with --out DIR")
    if not (sources / "ports/arduino").is_dir():
        raise InputError(f"{sources} has no folder ports/arduino")
    for taken in (out / arduino.NAME, out / f"{arduino.NAME}.zip"):
        if taken.exists():
            raise InputError(f"{taken} exists already")
    try:
        library = arduino.write_library(sources, out)
        print(library, arduino.write_zip(library), sep="\n")
    except OSError as error:
        raise InputError(f"cannot write {out}: {reason(error)}") from None


def _copy(out: Path | None) -> None:
    if not out:
        raise InputError("say where the sources go, with --out DIR")
    for folder in ("core", "ports"):
        if (out / folder).exists():
            raise InputError(f"{out / folder} exists already")
    try:
        for folder in ("core", "ports"):
            print(shutil.copytree(SOURCES / folder, out / folder))
    except OSError as error:
        raise InputError(f"cannot write {out}: {reason(error)}") from None
