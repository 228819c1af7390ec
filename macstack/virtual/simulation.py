"""The `Simulation`: a network in virtual time, for a user's own programs and sketches."""

import asyncio
import weakref
from collections.abc import Callable, Coroutine
from contextlib import ExitStack
from functools import partial
from typing import Any, Self, TypeVar

from macstack.core.machine import DEFAULT_BAUD
from macstack.errors import InputError
from macstack.firmware.toolchain import Image
from macstack.net import limits
from macstack.sim.air import NO_FRAME_LIMIT, AirSettings
from macstack.system.files import StrPath
from macstack.text import unknown
from macstack.virtual.board import Board, Boards
from macstack.virtual.clock import Clock
from macstack.virtual.loop import VirtualLoop
from macstack.virtual.media import DEFAULT_TURNAROUND_S, Line, Medium, Radios, Tap
from macstack.virtual.monitor import Monitor, SentFrame
from macstack.virtual.port import READ_BUFFER, FifoPort, Port, check_seconds
from macstack.virtual.programs import Programs
from macstack.virtual.watchdog import Watchdog

T = TypeVar("T")

LINKS = ("rs485", "radio")
KEPT_FRAMES = 100_000
LEAST_PATIENCE_S = 60.0
PATIENCE_SLOTS = 1000  # in its place, where these take longer


class Simulation:
    """An RS-485 line or packet radios on a virtual clock. docs/simulation.md is the manual.

    One seed gives one run. Times are in seconds. As a context manager it is closed at the
    end of the block. Its boards' processes also end with the object.
    """

    def __init__(
        self,
        *,
        link: str = "rs485",
        baud: int = DEFAULT_BAUD,
        noise: float = 0.0,
        seed: int = 1,
        capture: StrPath | None = None,
        collisions: str | None = None,
        turnaround: float = DEFAULT_TURNAROUND_S,
        keep_frames: int = KEPT_FRAMES,
    ) -> None:
        check_seconds("turnaround", turnaround)
        _check_count("seed", seed)
        _check_count("keep_frames", keep_frames)
        self.seed = seed
        self.capture = capture
        self._clock = Clock()
        self._medium = _medium_for(self._clock, link, baud, noise, seed, collisions)
        self._turnaround_s = turnaround
        self._monitor = Monitor(self._medium, keep_frames, capture)
        self._boards = Boards(self._medium, turnaround)
        self._programs: Programs | None = None  # once one has been started
        self._close = weakref.finalize(self, self._boards.close)

    @property
    def now(self) -> float:
        return self._clock.now

    @property
    def frames(self) -> list[SentFrame]:
        """What was sent, oldest first: at least the latest `keep_frames`."""
        return self._monitor.frames

    def port(
        self,
        latency: float = 0.0,
        hold: float = 0.0,
        echo: bool = False,
        *,
        idle: float = 0.0,
        fifo: int = READ_BUFFER,
    ) -> Port:
        """A new port, to give to `hub` or `join` in place of a serial port's name."""
        check_seconds("latency", latency)
        check_seconds("hold", hold)
        check_seconds("idle", idle)
        _check_count("fifo", fifo)
        if idle and (hold or self._medium.is_packet_radio):
            raise InputError("`idle` is for a port on a line, and does not go with `hold`")
        if fifo != READ_BUFFER and not (idle and fifo):
            raise InputError("`fifo` goes with `idle`, and is at least 1 byte")
        if echo and self._medium.is_packet_radio:
            raise InputError("a radio has no echo: it hears nothing while it sends")
        if idle:
            return FifoPort(self._medium, self._turnaround_s, latency, bool(echo), idle, fifo)
        return Port(self._medium, self._turnaround_s, latency, hold, bool(echo))

    def device(self, image: Image) -> Board:
        """Switch on a board with what `firmware_sim.build` gave for the host or the Uno."""
        if not isinstance(image, Image):
            raise InputError(f"a device needs what firmware_sim.build() returns, not {image!r}")
        self._check_is_open()
        return self._boards.boot(image)

    def drop(
        self,
        predicate: Callable[[SentFrame], object],
        count: int | None = 1,
        *,
        at: Port | Board | None = None,
    ) -> None:
        """Lose the next `count` frames for which the predicate holds, or with None all of them.

        Nobody hears them, or with `at`, only that port or board does not.
        """
        if not callable(predicate):
            raise InputError(f"drop needs a function that takes a frame, not {predicate!r}")
        if count is not None:
            _check_count("count", count)
        if at is not None and not (isinstance(at, Tap) and at in self._medium.taps):
            raise InputError(f"`at` must be a port or a board of this simulation, not {at!r}")
        self._monitor.drop(predicate, count, at)

    def run(self, coroutine: Coroutine[Any, Any, T]) -> T:
        """As `asyncio.run`, in virtual time. A later call goes on where this one has ended.

        Raises MacstackError, with what each task waits for, if the coroutine is stuck.
        """
        return self._run(coroutine, has_limit=False)

    def start(self, coroutine: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """Start a program from plain code. It runs during each later `run`, which raises its error.

        From then on, tasks outlast a run. Call `close` to end them.
        """
        self._check_can_run("start", coroutine)
        self._programs = self._programs or Programs(self._clock, self._new_loop())
        return self._programs.start(coroutine)

    def close(self) -> None:
        programs = self._programs
        if programs and programs.loop.is_running():
            raise InputError("a simulation with started programs cannot be closed inside its run")
        self._programs = None
        with ExitStack() as afterwards:
            afterwards.callback(self._close)
            if programs:
                afterwards.callback(self._monitor.finish_capture)
                programs.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _run(self, coroutine: Coroutine[Any, Any, T], has_limit: bool) -> T:
        self._check_can_run("run", coroutine)
        loop = self._programs.loop if self._programs else self._new_loop()
        with ExitStack() as afterwards:
            afterwards.callback(self._monitor.finish_capture)
            afterwards.callback(self._programs.raise_error if self._programs else loop.shut_down)
            return loop.run(coroutine, has_limit)

    def _new_loop(self) -> VirtualLoop:
        return VirtualLoop(self._clock, Watchdog(self._clock, partial(_patience_s, self._medium)))

    def _check_is_open(self) -> None:
        if not self._close.alive:
            raise InputError("the simulation is closed")

    def _check_can_run(self, method: str, coroutine: Coroutine[Any, Any, Any]) -> None:
        if not asyncio.iscoroutine(coroutine):
            example = f"sim.{method}(main())"
            raise InputError(f"{method} needs a coroutine, as in {example}, not {coroutine!r}")
        try:
            self._check_is_open()
            _check_no_loop_runs(method)
        except InputError:
            coroutine.close()
            raise


def run_test(simulation: Simulation, test: Coroutine[Any, Any, T]) -> T:
    """As `Simulation.run`, but it also ends a test that stays busy for too long."""
    return simulation._run(test, has_limit=True)  # noqa: SLF001 - it is no part of the API


def _check_no_loop_runs(method: str) -> None:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return
    raise InputError(
        f"Simulation.{method} starts an event loop, so call it from plain code; an async test that"
        " takes the `simulation` fixture is in virtual time already"
    )


def _patience_s(medium: Medium) -> float:
    return max(LEAST_PATIENCE_S, PATIENCE_SLOTS * medium.typical_slot_s)


def _check_count(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, int) or value < 0:
        raise InputError(f"{name} must be a whole number from 0 up, not {value!r}")


def _medium_for(
    clock: Clock, link: str, baud: int, noise: float, seed: int, collisions: str | None
) -> Medium:
    if link not in LINKS:
        raise InputError(unknown("link", str(link), LINKS))
    limits.check_number("baud", baud)
    if not isinstance(noise, int | float) or not 0 <= noise <= 1:
        raise InputError(f"noise is the share of bits that flip, from 0 to 1, not {noise!r}")
    if collisions not in (None, *limits.COLLISIONS):
        raise InputError(unknown("collisions", str(collisions), limits.COLLISIONS))
    if link == "radio":
        settings = AirSettings(
            rate=baud,
            frame_limit=NO_FRAME_LIMIT,
            collisions=collisions or "silent",
            noise=noise,
            seed=seed,
        )
        return Radios(clock, settings)
    if collisions not in (None, "garbled"):
        raise InputError('on a line, collisions are always garbled; use link="radio"')
    return Line(clock, baud, noise, seed)
