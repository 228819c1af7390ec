"""A hub's channel in virtual time, where each node's ears can be reached on their own.

So it takes the faults that act on one node, and knows who sent in a slot that was garbled.
"""

from collections.abc import Iterator, Mapping
from itertools import count

from macstack.core.frames import BITS_A_SLOT, AnyFrame, Beacon, Data, Foreign, pack
from macstack.core.slots import Outcome
from macstack.core.station import Station
from macstack.protocols.base import Feedback
from macstack.protocols.chance import stream
from macstack.runner import media
from macstack.scenario.derived import arrivals_of, faults_of, network_of
from macstack.scenario.links import GATEWAY, HUB, is_radio
from macstack.scenario.scenario import Scenario
from macstack.scenario.settings import seconds
from macstack.sim.agent_frames import Offer, Reset, from_foreign
from macstack.sim.fault_schedule import NO_FAULTS
from macstack.sim.hub_channel import Frame, HubChannel
from macstack.sim.watcher import Truth
from macstack.virtual.media import Tap

_NEWEST_SLOT = (1 << BITS_A_SLOT) - 1  # in a beacon's history


class VirtualChannel(HubChannel):
    def __init__(self, scenario: Scenario) -> None:
        slots = media.hub_slots(scenario)
        arrivals = arrivals_of(scenario)
        super().__init__(network_of(scenario), slots, scenario.link, arrivals, faults_of(scenario))
        self.truth = Truth()
        self.taps: dict[int, Tap] = {}  # by node
        # The Python nodes that get their orders directly. Real sensors need no Offer on the line.
        self.sensors: dict[int, Station] = {}
        self._is_line = not is_radio(scenario)
        self._random = stream(scenario.seed, "garbled beacons")
        self._unheard: list[Data] = []  # sent on a line in the open slot; the air tells its own
        self._misheard: dict[int, Feedback] = {}  # of the slot before, by node
        self._cut_off: set[int] = set()
        self._interval_s = seconds(scenario, "interval")
        self._readings: Iterator[tuple[float, int]] | None = None
        self._next_reading = (0.0, 0)  # its time, and its node
        if self._interval_s:
            self.traffic.gateway = GATEWAY

    @property
    def has_beacon(self) -> bool:
        faults = self.injector.now
        return len(faults.deaf - faults.garbled) < self.network.nodes

    def open_slot(self, now: float) -> list[AnyFrame]:
        if self._interval_s:
            self._take_readings(now, self._interval_s)
        self._unheard.clear()
        frames = super().open_slot(now)
        self.cut_off(self.injector.now.away)
        if self.sensors:
            return [frame for frame in frames if not self._hand_to_sensor(frame, now)]
        return frames

    def close_slot(self, now: float) -> Outcome:
        for data in self._unheard:
            self.note_unheard(data)
        outcome = super().close_slot(now)
        faults = self.injector.now
        self._misheard = {node: faults.heard_by(node, outcome.feedback) for node in faults.misheard}
        return outcome

    def note_frame(self, frame: Frame) -> None:
        if frame in self._unheard:
            self._unheard.remove(frame)
        super().note_frame(frame)

    def cut_off(self, nodes: set[int]) -> None:
        """Those nodes, and no others."""
        for node in (nodes ^ self._cut_off) & self.taps.keys():
            if node in nodes:
                self.taps[node].cut()
            else:
                self.taps[node].restore()
        self._cut_off = nodes

    def intercept(self, sender: Tap, frame: object) -> Mapping[Tap, bytes]:
        if type(frame) is Data and sender.number != HUB and self._is_line:
            self._unheard.append(frame)
        faults = self.injector.now
        if type(frame) is not Beacon or (faults is NO_FAULTS and not self._misheard):
            return {}
        instead = {
            node: pack(frame._replace(history=(frame.history & ~_NEWEST_SLOT) | feedback))
            for node, feedback in self._misheard.items()
        }
        instead |= dict.fromkeys(faults.deaf, b"")
        instead |= {node: self._with_wrong_bit(pack(frame)) for node in sorted(faults.garbled)}
        return {self.taps[node]: raw for node, raw in instead.items() if node in self.taps}

    def _with_wrong_bit(self, raw: bytes) -> bytes:
        damaged = bytearray(raw)
        damaged[self._random.randrange(len(raw))] ^= 1 << self._random.randrange(8)
        return bytes(damaged)

    # Traffic by the clock.

    def _take_readings(self, now: float, interval_s: float) -> None:
        if not self._readings:
            self._readings = self._schedule_readings(now, interval_s)
            self._next_reading = next(self._readings)
        while self._next_reading[0] <= now:
            time, node = self._next_reading
            if node not in self.roster.applications:
                self.offer_at(node, self.slot - 1, time)
            self._next_reading = next(self._readings)

    def _schedule_readings(self, start: float, interval_s: float) -> Iterator[tuple[float, int]]:
        """Each sensor has one at a random moment of each interval, as free clocks drift."""
        random = stream(self.network.seed, "readings")
        sensors = [node for node in self.network.ids if node != GATEWAY]
        for number in count():
            shares = sorted((random.random(), node) for node in sensors)
            yield from ((start + (number + share) * interval_s, node) for share, node in shares)

    def _hand_to_sensor(self, frame: AnyFrame, now: float) -> bool:
        order = from_foreign(frame) if type(frame) is Foreign else None
        if not isinstance(order, Offer | Reset) or order.node not in self.sensors:
            return False
        self.sensors[order.node].hear(frame, now)
        return True
