"""Simulated serial lines between pseudo-terminals. A process of its own paces their bytes."""

import json
import socket
import subprocess
from contextlib import ExitStack, closing
from typing import Self

from macstack.core.machine import DEFAULT_BAUD
from macstack.errors import InputError
from macstack.firmware import barrier
from macstack.system import processes
from macstack.system.pty import Pty

_join_sockets: dict[str, socket.socket] = {}  # by port, for each line that is open


def join_barrier(port: str) -> socket.socket | None:
    """A simulator's socket to the line's barrier. None unless this process has made the line."""
    join_socket = _join_sockets.get(port)
    return barrier.join(join_socket) if join_socket else None


def _spawn_pacer(fds: list[int], join_socket: int, **options: float) -> processes.Child:
    argument = json.dumps({"fds": fds, "join_socket": join_socket, **options})
    return processes.spawn_module(
        "macstack.firmware.pacer", argument, pass_fds=[*fds, join_socket], stdout=subprocess.PIPE
    )


class _Line:
    """Owns the pseudo-terminals and the pacer process."""

    def __init__(self, ports: int, *, shared: bool, **options: float) -> None:
        if options["baud"] <= 0 or options["latency"] < 0 or not 0 <= options["noise"] <= 1:
            raise InputError("a line needs baud > 0, latency >= 0, and noise from 0 to 1")
        with ExitStack() as stack:
            ptys = [stack.enter_context(closing(Pty())) for _ in range(ports)]
            self.ports = [pty.path for pty in ptys]
            """The serial ports on the line."""
            fds = [pty.master for pty in ptys]
            join_socket, pacers_end = socket.socketpair()
            stack.enter_context(join_socket)
            with pacers_end:
                pacer = _spawn_pacer(fds, pacers_end.fileno(), shared=shared, **options)
            stack.callback(processes.stop, pacer)
            assert pacer.stdout
            pacer.stdout.read(1)  # The pacer writes one byte when it is ready.
            for port in self.ports:
                _join_sockets[port] = join_socket
                stack.callback(_join_sockets.pop, port)
            self._stack = stack.pop_all()

    def close(self) -> None:
        self._stack.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Uart(_Line):
    """A full-duplex cable with two `ports`.

    Each byte is held for `latency` seconds, and each bit flips with probability `noise`.
    """

    def __init__(
        self, *, baud: int = DEFAULT_BAUD, latency: float = 0, noise: float = 0, seed: int = 1
    ) -> None:
        super().__init__(
            2, shared=False, baud=baud, latency=latency, noise=noise, seed=seed, echo=False
        )


class Bus(_Line):
    """A half-duplex line: all ports hear every byte, and bytes that overlap are garbled.

    With `echo` a port also hears what it sends. Noise strikes each listener separately.
    """

    def __init__(
        self,
        ports: int,
        *,
        baud: int = DEFAULT_BAUD,
        latency: float = 0,
        noise: float = 0,
        seed: int = 1,
        echo: bool = False,
    ) -> None:
        super().__init__(
            ports, shared=True, baud=baud, latency=latency, noise=noise, seed=seed, echo=echo
        )
