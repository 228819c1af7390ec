"""Finds and runs outside programs, and says how to install a missing one on this system."""

import re
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from macstack.errors import InputError, MacstackError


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


def has_tool(name: str) -> bool:
    found = shutil.which(name)
    if sys.platform == "darwin" and found == "/usr/bin/cc":
        # Until the developer tools are installed, this only offers to install them.
        return subprocess.run(["xcode-select", "-p"], capture_output=True).returncode == 0
    return found is not None


def find_tool(name: str) -> str:
    if not has_tool(name):
        raise InputError(missing(name))
    return str(shutil.which(name))


def run_tool(command: list[str], folder: Path) -> None:
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    if done.returncode:
        lines = (done.stderr + done.stdout).splitlines() or ["no message"]
        raise MacstackError(f"the firmware did not build: {_cause(lines)}")


def _cause(lines: list[str]) -> str:
    for line in lines:
        if missing_function := re.search("undefined reference to .*", line):
            return missing_function[0]
    return next((line for line in lines if "error:" in line or "ld:" in line), lines[0]).strip()
