"""Compiles a program with the library for this computer, against the stand-in Arduino.h."""

import subprocess
from pathlib import Path

from macstack.firmware.arduino import write_library
from macstack.firmware.toolchain import SOURCES

HERE = Path(__file__).parent


def compile_for_host(folder, name, *flags):
    """The library is then in `folder`/Macstack."""
    library = write_library(SOURCES, folder) / "src"
    options = [
        "-std=c++17",
        "-Wall",
        "-Werror",
        "-Wno-unused-function",
        f"-I{HERE}",
        f"-I{library}",
    ]
    sources = [HERE / name, *library.glob("*.cpp")]
    subprocess.run(["c++", *options, *flags, *sources, "-o", folder / "sketch"], check=True)
    return folder / "sketch"
