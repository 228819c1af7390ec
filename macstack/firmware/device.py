"""Runs a built image: the host's as a process, the micro:bit's under QEMU, an Uno's in simavr."""

import os
import re
import signal
import subprocess
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from typing import Self

from macstack.errors import InputError, MacstackError
from macstack.firmware.lines import join_barrier
from macstack.firmware.toolchain import Image, build_simulator
from macstack.system import processes
from macstack.system.programs import find_tool
from macstack.system.pty import Pty, require_ptys
from macstack.text import reason

# QEMU takes commands in JSON (its QMP protocol) on standard input, and answers on standard output.
_QEMU_FLAGS = ("-M", "microbit", "-display", "none", "-nodefaults", "-qmp", "stdio")


def require_simulators() -> None:
    require_ptys("simulated firmware", "--attach a board on a COM port, or use WSL")


class Device:
    """A context manager. The device is on `port`, or else on a new pseudo-terminal."""

    def __init__(self, image: Image, port: str | None = None) -> None:
        require_simulators()
        self._emulated = image.hex is not None and not image.is_uno
        self._stack = ExitStack()
        try:
            self.port = self._boot_uno(image, port) if image.is_uno else self._boot(image, port)
            """The serial port that the device is on."""
        except BaseException:
            self.close()
            raise
        self.pid = self._child.pid

    def reset(self) -> None:
        """Press its reset button."""
        if self._emulated:
            self._command("system_reset")
        else:
            self._child.send_signal(signal.SIGUSR1)

    def close(self) -> None:
        self._stack.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _boot(self, image: Image, port: str | None) -> str:
        """Returns the port that the device is on."""
        if self._emulated:
            self._spawn(_qemu_argv(image, port))
            self._command("qmp_capabilities")
            output = self._command("query-chardev")
        else:
            self._spawn(_host_argv(image, port))
            output = self._read_until(b"node is on")
        if port:
            return port
        announced = re.findall(r"/dev/[\w/]+", output)[0]
        # QEMU looks only once a second whether its pseudo-terminal has been opened again, so it is
        # held open between its users.
        self._stack.callback(os.close, os.open(announced, os.O_RDWR | os.O_NOCTTY))
        return str(announced)

    def _boot_uno(self, image: Image, port: str | None) -> str:
        if port:
            line = _open_raw(port)
            self._stack.callback(os.close, line)
        else:
            pty = self._stack.enter_context(closing(Pty()))
            line = pty.master
            port = pty.path
        os.set_blocking(line, False)
        simulator = build_simulator()
        fds = [line]
        with ExitStack() as stack:  # Once the simulator has started, only it holds the socket.
            if barrier := join_barrier(port):
                stack.enter_context(barrier)
                fds.append(barrier.fileno())
            self._spawn([str(simulator), str(image.path), *map(str, fds)], pass_fds=fds)
        self._read_until(b"node is on")
        return port

    def _spawn(self, argv: list[str], pass_fds: Sequence[int] = ()) -> None:
        self._child = processes.spawn(
            argv, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, pass_fds=pass_fds
        )
        self._stack.callback(processes.stop, self._child)

    def _command(self, name: str) -> str:
        """Give QEMU a command, and return its answer."""
        assert self._child.stdin
        with suppress(BrokenPipeError):  # If QEMU has ended, its output says why.
            self._child.stdin.write(b'{"execute": "%b"}\n' % name.encode())
        return self._read_until(b'"return"')

    def _read_until(self, words: bytes) -> str:
        """The output up to the end of the line that has these words."""
        assert self._child.stdout
        output = b""
        for line in self._child.stdout:
            output += line
            if words in line:
                return output.decode(errors="replace")
        self.close()
        raise MacstackError(f"the firmware ended: {output.decode(errors='replace').strip()}")


def _open_raw(port: str) -> int:
    import tty  # Windows has none.

    try:
        line = os.open(port, os.O_RDWR | os.O_NOCTTY)
    except OSError as error:
        raise InputError(f"cannot open {port}: {reason(error)}") from None
    if not os.isatty(line):
        os.close(line)
        raise InputError(f"cannot open {port}: it is not a serial port")
    tty.setraw(line)
    return line


def _qemu_argv(image: Image, port: str | None) -> list[str]:
    qemu = find_tool("qemu-system-arm")
    return [qemu, *_QEMU_FLAGS, "-kernel", str(image.path), "-serial", port or "pty"]


def _host_argv(image: Image, port: str | None) -> list[str]:
    argv = [str(image.path)]
    if port:
        argv.append(port)
    return argv
