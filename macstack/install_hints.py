"""How to install a missing program on this system."""

import sys
from pathlib import Path
from typing import NamedTuple


class _Source(NamedTuple):
    debian: str  # packages
    macos: str = ""  # a command
    windows: str = ""


_ARM_GCC = _Source(
    "gcc-arm-none-eabi",
    "brew install --cask gcc-arm-embedded",
    "winget install Arm.GnuArmEmbeddedToolchain",
)
_SOURCES = {
    "cc": _Source("gcc libc6-dev", "xcode-select --install"),
    "arm-none-eabi-gcc": _ARM_GCC,
    "arm-none-eabi-objcopy": _ARM_GCC._replace(debian="binutils-arm-none-eabi"),
    "qemu-system-arm": _Source("qemu-system-arm", "brew install qemu"),
    "tshark": _Source(
        "tshark", "brew install --cask wireshark", "winget install WiresharkFoundation.Wireshark"
    ),
    "arduino-builder": _Source("arduino-builder arduino-core-avr gcc-avr avr-libc"),
    "avr-gcc": _Source("gcc-avr avr-libc"),
    "the Uno's core": _Source("arduino-core-avr"),
    "simavr's library": _Source("libsimavr-dev libelf-dev"),
}


def has_apt() -> bool:
    return sys.platform == "linux" and Path("/usr/bin/apt-get").exists()


def missing(what: str) -> str:
    source = _SOURCES[what]
    command = {"darwin": source.macos, "win32": source.windows}.get(sys.platform)
    if has_apt():
        command = f"sudo apt-get install {source.debian}"
    if command:
        return f"{what} is missing; install it with: {command}"
    return f"{what} is missing; install what Debian calls {source.debian}"
