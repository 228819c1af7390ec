"""What the ports of a simulation share: an RS-485 line, or the air between packet radios."""

import re
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Mapping
from math import inf

from macstack.core.framing import Cobs
from macstack.core.kiss import KISS_DATA, Kiss, kiss_message, padded, without_padding
from macstack.core.machine import airtime
from macstack.lockstep.codec import Frame, unpack
from macstack.protocols.chance import stream
from macstack.sim.air import Air, AirSettings
from macstack.sim.wire import STEP_S, Wire
from macstack.virtual.clock import Clock, Timer

DEFAULT_TURNAROUND_S = 200e-6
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
        self.timing_taps: set[Tap] = set()  # these need to see a frame begin, as a hub does

    @property
    def typical_slot_s(self) -> float:
        latency_s = max((tap.latency_s for tap in self.taps), default=0)
        return airtime(_TYPICAL_EXCHANGE, self.baud) + 2 * latency_s

    def connect(self, tap: Tap) -> None:
        self.taps.append(tap)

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

    def connect(self, tap: Tap) -> None:
        super().connect(tap)
        self._wire.connect(tap, tap.echo)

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
        return self._wire.next_event(inf)

    def catch_up(self) -> None:
        """Pass on what has crossed the line by now."""
        self._advance()
        self._set_timer()

    def _advance(self) -> None:
        by_delay: defaultdict[float, list[tuple[Tap, bytes]]] = defaultdict(list)
        for heard in self._wire.advance(self.clock.now):
            listener = heard[0]
            by_delay[listener.latency_s + listener.turnaround_s].append(heard)
        for delay_s, deliveries in by_delay.items():
            self.clock.call_at(self.clock.now + delay_s, _deliver, deliveries)

    def _set_timer(self) -> None:
        """A node acts only on whole frames. So while no hub listens, a frame takes one step."""
        if self._timer:
            self._timer.cancel()
        is_timed = not self.timing_taps.issubset(self._wire.senders)
        due = self._wire.next_event(STEP_S if is_timed else inf)
        self._timer = self.clock.call_at(due, self.catch_up) if due < inf else None


def _deliver(deliveries: list[tuple[Tap, bytes]]) -> None:
    for listener, data in deliveries:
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
