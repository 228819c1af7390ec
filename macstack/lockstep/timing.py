"""When each real-time slot starts, and how late beacons and answers are. It is told the time."""

from collections import Counter, defaultdict, deque
from collections.abc import Mapping

from macstack.sim.account import microseconds

EVERYBODY = 0  # in place of a node, for a beacon that all share


MAX_LEAD = 0.1  # of a slot

# How often each time occurred, by node. Times are microseconds, and only to three digits, which
# bounds the memory.
Histograms = defaultdict[int, Counter[int]]


class Timing:
    def __init__(self, slot_time: float) -> None:
        self.slot_time = slot_time
        self.answers: Histograms = defaultdict(Counter)  # from the slot's start
        self.trips: Histograms = defaultdict(Counter)  # from the beacon, if the channel kept time
        self.late_answers: Counter[int] = Counter()
        self.late_slots = 0  # those that were skipped, or ended before an answer came
        self.skipped_slots = 0
        self.first_late: int | None = None  # the first slot that ended before an answer came
        self._beacons: Histograms = defaultdict(Counter)  # from the slot's start
        self._recent_beacons: deque[tuple[int, float]] = deque(maxlen=256)  # slot, and when sent
        self._latest_late = -1  # the latest slot that `late_slots` counts
        self._origin = 0.0  # the start of slot 0
        self._last_end = 0.0
        # A slot stops listening this early, so that the next one's beacons are ready in time.
        self._lead = 0.0

    def start(self, slot: int, now: float) -> None:
        self._origin = now - slot * self.slot_time
        self._last_end = now

    def start_of(self, slot: int) -> float:
        return self._origin + slot * self.slot_time

    def deadline_of(self, slot: int) -> float:
        return self.start_of(slot + 1) - self._lead

    def note_prepared(self, now: float) -> None:
        """The lead is a moving average of the time that this took, and half as much again."""
        needed = min(1.5 * (now - self._last_end), MAX_LEAD * self.slot_time)
        self._lead += (needed - self._lead) / 16

    def note_beacons(self, slot: int, times: Mapping[int, float]) -> None:
        for node, sent in times.items():
            self._beacons[node][microseconds(sent - self.start_of(slot))] += 1
        if times:
            self._recent_beacons.append((slot, min(times.values())))

    def beacon_lateness(self, node: int) -> Counter[int]:
        return self._beacons[node] or self._beacons[EVERYBODY]

    def note_answer(self, node: int, slot: int, open_slot: int, now: float) -> None:
        self.answers[node][microseconds(now - self.start_of(slot))] += 1
        if now > self.start_of(open_slot + 1):
            # The channel is behind, so the answers to those beacons may have waited unread.
            self._recent_beacons.clear()
        for beacon_slot, sent in reversed(self._recent_beacons):
            if beacon_slot == slot:
                self.trips[node][microseconds(now - sent)] += 1
                break
        if slot != open_slot:
            self.late_answers[node] += 1
            self._count_late(slot)

    def end_slot(self, slot: int, now: float, was_skipped: bool, lacks_answer: bool) -> None:
        self._last_end = now
        if was_skipped:
            self.skipped_slots += 1
            self._recent_beacons.clear()
        if lacks_answer and self.first_late is None:
            self.first_late = slot
        if was_skipped or lacks_answer:
            self._count_late(slot)

    def _count_late(self, slot: int) -> None:
        if slot > self._latest_late:
            self._latest_late = slot
            self.late_slots += 1
