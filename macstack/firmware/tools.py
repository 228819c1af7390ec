"""Finds and runs the programs that build and boot firmware."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

from macstack.errors import InputError, MacstackError
from macstack.install_hints import missing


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
