"""Sees each frame as it is sent: lists it, loses it if a test says so, and captures it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import inf
from pathlib import Path
from typing import Any

from macstack.capture import pcapng
from macstack.capture.listener import Listener
from macstack.capture.records import RecordWriter
from macstack.errors import InputError
from macstack.lockstep.codec import Frame
from macstack.system.files import StrPath, check_outputs
from macstack.text import reason
from macstack.virtual.clock import Clock
from macstack.virtual.media import Medium, Tap

WRITE_AT = 4096  # records


class SentFrame:
    """`time` is when `port` was given it. The fields of its kind are attributes too."""

    __slots__ = ("_frame", "dropped", "port", "time")

    def __init__(self, time: float, port: Tap, frame: Frame) -> None:
        self.time = time
        self.port = port
        self.dropped = False  # for all listeners, or for one
        self._frame = frame

    @property
    def kind(self) -> str:
        return type(self._frame).__name__

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self._frame._fields:
            fields = ", ".join(self._frame._fields)
            raise AttributeError(f"{self.kind} has {fields}, and no {name}; test its kind first")
        return getattr(self._frame, name)

    def __repr__(self) -> str:
        return f"<{self.time:.6f} s, {self.port}: {self._frame}{', dropped' * self.dropped}>"


@dataclass(slots=True)
class _Drop:
    predicate: Callable[[SentFrame], object]
    frames_left: float
    listener: Tap | None  # None stands for all


class Monitor:
    def __init__(self, medium: Medium, keep_frames: int, capture: StrPath | None) -> None:
        self.frames: list[SentFrame] = []
        self._medium = medium
        self._keep_frames = keep_frames
        self._drops: list[_Drop] = []
        self._file = None if capture is None else _CaptureFile(capture, medium.clock)
        self._listener = Listener(self._file) if self._file else None
        medium.intercept = self._intercept

    def drop(
        self, predicate: Callable[[SentFrame], object], count: int | None, listener: Tap | None
    ) -> None:
        if count != 0:
            self._drops.append(_Drop(predicate, count or inf, listener))

    def finish_capture(self) -> None:
        """The file is then whole. Later frames are added to it."""
        if self._file and self._listener:
            self._listener.finish()
            self._file.flush()

    def _intercept(self, sender: Tap, frame: Frame) -> Mapping[Tap, bytes]:
        sent = SentFrame(self._medium.clock.now, sender, frame)
        self._keep(sent)
        deaf = self._deaf_listeners(sent) if self._drops else []
        sent.dropped = bool(deaf)
        if None in deaf:
            return dict.fromkeys(self._medium.taps, b"")
        if self._listener:
            self._listener.hear(frame)
        return {listener: b"" for listener in deaf if listener}

    def _keep(self, sent: SentFrame) -> None:
        """The oldest go a hundredth at a time, since each cut moves all the others."""
        self.frames.append(sent)
        surplus = len(self.frames) - self._keep_frames
        if surplus > self._keep_frames // 100:
            del self.frames[:surplus]

    def _deaf_listeners(self, sent: SentFrame) -> list[Tap | None]:
        deaf = []
        for drop in list(self._drops):
            if drop.listener is not sent.port and self._matches(drop, sent):
                deaf.append(drop.listener)
                drop.frames_left -= 1
        self._drops = [drop for drop in self._drops if drop.frames_left]
        return deaf

    def _matches(self, drop: _Drop, sent: SentFrame) -> bool:
        """The sender's driver would take a predicate's error for its own, so the clock gets it."""
        try:
            return bool(drop.predicate(sent))
        except Exception as error:
            drop.frames_left = 0
            self._medium.clock.call_later(0, _raise, error)
            return False


def _raise(error: Exception) -> None:
    raise error


class _CaptureFile(RecordWriter):
    """Its times are the simulation's, so they begin in 1970. The file is open only to write."""

    def __init__(self, path: StrPath, clock: Clock) -> None:
        check_outputs([path])
        self._path = Path(path).absolute()
        self._clock = clock
        self._packets: list[bytes] = []
        self._write_to_file("wb", pcapng.PREAMBLE)

    def now(self) -> int:
        return round(1e6 * self._clock.now)

    def write(self, kind: int, mark: int, slot: int, node: int, body: bytes) -> None:
        micros = self.now() if self.date is None else self.date
        self._packets.append(pcapng.packet(micros, kind, mark, self.wire_slot(slot), node, body))
        if len(self._packets) == WRITE_AT:
            self._clock.call_later(0, self.flush)  # so that a full disk is no sender's error

    def flush(self) -> None:
        data = b"".join(self._packets)
        self._packets.clear()
        self._write_to_file("ab", data)

    def _write_to_file(self, mode: str, data: bytes) -> None:
        try:
            with self._path.open(mode) as file:
                file.write(data)
        except OSError as error:
            raise InputError(f"cannot write {self._path}: {reason(error)}") from None
