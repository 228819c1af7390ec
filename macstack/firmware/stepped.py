"""Firmware in a process that runs only when it is told to. ports/stepping.h has its side."""

import socket
import struct
import subprocess
from contextlib import suppress
from enum import IntEnum
from typing import NamedTuple

from macstack.errors import InputError, MacstackError
from macstack.firmware.device import require_simulators
from macstack.firmware.toolchain import Image, build_simulator
from macstack.system import processes

STEP_TIMEOUT_S = 30  # of real time; only firmware in an endless loop takes so long

_ORDER = struct.Struct("=QIIII")  # time, command, pin, value, size
_ANSWER = struct.Struct("=QQIIII")  # time, sent at, pins, baud, has radio, size
_READ_SIZE = 1 << 16
_NS = 1e9


class _Command(IntEnum):
    SWITCH_ON = 1
    RESET = 2
    RUN = 3
    SET_PIN = 4
    SET_ANALOG = 5


class Step(NamedTuple):
    time: float  # that the firmware has reached
    sent_at: float
    sent: bytes
    pins: int  # a bit for each
    baud: int  # 0 unless its UART has one
    has_radio: bool


class SteppedFirmware:
    """`random` numbers become its boot id, or the contents of its RAM."""

    def __init__(self, image: Image) -> None:
        if image.hex is not None and not image.is_uno:
            raise InputError(
                "the micro:bit runs only in real time, under QEMU: use firmware_sim.Device for it,"
                " or build for the host or the uno"
            )
        require_simulators()
        self._orders = b""  # they go with the next step
        self._socket, far_end = socket.socketpair()
        self._socket.settimeout(STEP_TIMEOUT_S)
        program = [build_simulator(), image.path] if image.is_uno else [image.path]
        with far_end:
            argv = [*map(str, program), "--stepped", str(far_end.fileno())]
            self._child = processes.spawn(
                argv, stdout=subprocess.DEVNULL, pass_fds=[far_end.fileno()]
            )
        try:
            self.has_radio = self.finish_step().has_radio  # It greets with an empty step.
        except MacstackError:
            self.close()
            raise

    def switch_on(self, now: float, random: int) -> None:
        self._order(_Command.SWITCH_ON, time=now, value=random)

    def reset(self, random: int) -> None:
        self._order(_Command.RESET, value=random)

    def set_pin(self, pin: int, is_high: bool) -> None:
        self._order(_Command.SET_PIN, pin=pin, value=is_high)

    def set_analog(self, pin: int, millivolts: int) -> None:
        self._order(_Command.SET_ANALOG, pin=pin, value=millivolts)

    def begin_step(self, until: float, heard: bytes) -> None:
        """It runs while this process does other things."""
        self._order(_Command.RUN, time=until, data=heard)
        with suppress(OSError):  # `finish_step` tells that it has ended.
            self._socket.sendall(self._orders)
        self._orders = b""

    def finish_step(self) -> Step:
        answer = self._receive(b"", _ANSWER.size)
        time_ns, sent_at_ns, pins, baud, has_radio, size = _ANSWER.unpack_from(answer)
        sent = self._receive(answer, _ANSWER.size + size)[_ANSWER.size :]
        return Step(time_ns / _NS, sent_at_ns / _NS, sent, pins, baud, bool(has_radio))

    def close(self) -> None:
        self._socket.close()
        if self._child.returncode is None:
            processes.stop(self._child)

    def _order(
        self, command: _Command, time: float = 0, pin: int = 0, value: int = 0, data: bytes = b""
    ) -> None:
        self._orders += _ORDER.pack(round(time * _NS), command, pin, value, len(data)) + data

    def _receive(self, received: bytes, size: int) -> bytes:
        while len(received) < size:
            try:
                more = self._socket.recv(_READ_SIZE)
            except TimeoutError:
                raise MacstackError(f"the firmware has hung for {STEP_TIMEOUT_S} s") from None
            except OSError:
                more = b""
            if not more:
                processes.stop(self._child, grace=1)
                how = processes.how_it_ended(self._child.returncode)
                raise MacstackError(f"the firmware has crashed: its process {how}")
            received += more
        return received
