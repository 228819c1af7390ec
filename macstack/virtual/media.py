"""What the ports of a simulation share: an RS-485 line, or the air between packet radios."""

import re
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import lru_cache
from math import inf

from macstack.core.framing import Cobs
from macstack.core.kiss import KISS_DATA, Kiss, kiss_message, padded, without_padding
from macstack.core.machine import airtime
from macstack.lockstep.codec import Frame, unpack
from macstack.protocols.chance import stream
from macstack.sim.air import Air, AirSettings
from macstack.sim.wire import Wire
from macstack.virtual.clock import Clock, Timer

DEFAULT_TURNAROUND_S = 200e-6
_JUST_BEFORE_S = 1e-6
_TYPICAL_EXCHANGE = 64  # bytes

_FRAME_OR_REST = re.compile(rb"\0*[^\0]+\0|.+", re.DOTALL)

# It is told each frame that is sent. It names the listeners that hear something else, and gives
# that: a packed frame of the same length, or no bytes.
Intercept = Callable[["Tap", Frame], Mapping["Tap", bytes]]


class Tap(ABC):
    """Whatever is on a medium: a port for a Python program, or a board."""

    def __init__(
        self, medium: "Medium", latency_s: float = 0, turnaround_s: float = 0, echo: bool = False
    ) -> None:
        self.number = len(medium.taps)
        self.latency_s = latency_s
        self.turnaround_s = turnaround_s  # from a byte's arrival until its program has read it
        self.echo = echo
        self.medium = medium
        self.is_cut = False
        medium.connect(self)

    def cut(self) -> None:
        """Cut it off the medium. It neither hears nor is heard, and does not learn why."""
        self.is_cut = True
        self.medium.silence(self)

    def restore(self) -> None:
        self.is_cut = False

    def write(self, data: bytes) -> None:
        """Send these bytes as they are."""
        if not self.is_cut:
            self.medium.send(self, bytes(data))

    @abstractmethod
    def hear(self, data: bytes) -> None: ...


class Medium(ABC):
    """It carries bytes as a serial port has them: COBS on a line, and KISS for a radio."""

    is_packet_radio: bool

    def __init__(self, clock: Clock, baud: int, seed: int) -> None:
        self.clock = clock
        self.baud = baud
        self.seed = seed
        self.taps: list[Tap] = []
        self.intercept: Intercept = lambda sender, frame: {}
        self.timing_taps: dict[Tap, float] = {}  # see `watch_time`

    @property
    def typical_slot_s(self) -> float:
        latency_s = max((tap.latency_s for tap in self.taps), default=0)
        return airtime(_TYPICAL_EXCHANGE, self.baud) + 2 * latency_s

    def connect(self, tap: Tap) -> None:
        self.taps.append(tap)

    def watch_time(self, tap: Tap, next_look_at: float = -inf) -> None:
        """This tap times frames, as a hub does. Until its next look it needs only their start."""
        self.timing_taps[tap] = next_look_at

    @abstractmethod
    def send(self, sender: Tap, data: bytes) -> None: ...

    @abstractmethod
    def silence(self, sender: Tap) -> None:
        """What it has yet to send is lost."""


class Line(Medium):
    """A port's latency delays what it hears."""

    is_packet_radio = False

    def __init__(self, clock: Clock, baud: int, noise: float, seed: int) -> None:
        super().__init__(clock, baud, seed)
        self._wire: Wire[Tap] = Wire(baud, noise, stream(seed, "wire"))
        self._framings: defaultdict[Tap, Cobs] = defaultdict(Cobs)  # by sender
        self._timer: Timer | None = None
        self._by_delay = lru_cache(maxsize=1024)(_by_delay)

    def connect(self, tap: Tap) -> None:
        super().connect(tap)
        self._wire.connect(tap, tap.echo)

    def watch_time(self, tap: Tap, next_look_at: float = -inf) -> None:
        super().watch_time(tap, next_look_at)
        if self._wire.is_within_write:
            self._set_timer()

    def send(self, sender: Tap, data: bytes) -> None:
        self._advance()
        framing = self._framings[sender]
        for piece in _FRAME_OR_REST.findall(data):
            instead = {}
            for frame in framing.feed(piece, unpack):
                for listener, raw in self.intercept(sender, frame).items():
                    instead[listener] = framing.encode(raw) if raw else b""
            self._wire.write(sender, piece, instead)
        self._set_timer()

    def silence(self, sender: Tap) -> None:
        self._advance()
        self._wire.silence(sender)
        self._set_timer()

    @property
    def next_frame_end(self) -> float:
        return self._wire.next_event(needed_at=inf)

    def has_bytes_for(self, tap: Tap) -> bool:
        """Whether it is hearing a write. That may be passed on only at its end."""
        senders = self._wire.senders
        return bool(senders) and (tap.echo or tap not in senders)

    def catch_up(self) -> None:
        """Pass on what has crossed the line by now."""
        self._advance()
        self._set_timer()

    def _advance(self) -> None:
        now = self.clock.now
        for listeners, data in self._wire.advance(now):
            for delay_s, group in self._by_delay(listeners):
                self.clock.call_at(now + delay_s, _deliver, group, data)

    def _set_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None
        if self._wire.senders:
            self._timer = self.clock.call_at(
                self._wire.next_event(self._needed_at()), self.catch_up
            )

    def _needed_at(self) -> float:
        """When a part of a write has to be passed on. A node acts only on whole frames."""
        needed_at = inf
        for tap, next_look_at in self.timing_taps.items():
            if tap in self._wire.senders:
                continue
            if not self._wire.is_within_write:
                return -inf
            needed_at = min(
                needed_at, next_look_at - tap.latency_s - tap.turnaround_s - _JUST_BEFORE_S
            )
        return needed_at


def _by_delay(listeners: tuple[Tap, ...]) -> list[tuple[float, list[Tap]]]:
    groups: defaultdict[float, list[Tap]] = defaultdict(list)
    for listener in listeners:
        groups[listener.latency_s + listener.turnaround_s].append(listener)
    return list(groups.items())


def _deliver(listeners: list[Tap], data: bytes) -> None:
    for listener in listeners:
        listener.hear(data)


class Radios(Medium):
    """A port's latency delays what it sends, as keying a radio up does."""

    is_packet_radio = True

    def __init__(self, clock: Clock, settings: AirSettings) -> None:
        super().__init__(clock, settings.rate, settings.seed)
        self.air = Air(settings, clock)
        self._modems: defaultdict[Tap, Kiss] = defaultdict(Kiss)  # by sender

    def connect(self, tap: Tap) -> None:
        super().connect(tap)
        self.air.listeners[tap.number] = lambda on_air: self._receive(tap, on_air)

    def send(self, sender: Tap, data: bytes) -> None:
        for on_air in self._modems[sender].messages(data):
            raw = without_padding(on_air)
            instead = self.intercept(sender, unpack(raw)) if raw else {}
            by_radio = {tap.number: other and padded(other) for tap, other in instead.items()}
            self.air.send(sender.number, on_air, sender.latency_s, by_radio)

    def silence(self, sender: Tap) -> None:
        self.air.silence(sender.number)

    def _receive(self, listener: Tap, on_air: bytes) -> None:
        self.clock.call_later(listener.turnaround_s, listener.hear, kiss_message(KISS_DATA, on_air))
