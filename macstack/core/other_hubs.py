"""Of two hubs on one line, the later one stops.

A hub listens before its first frame, but cannot wait out the pauses of every `--slot-time`. So
it also stops if it hears beacons soon after its start. And a hub that hears another one start
does without its pauses for a moment, so that this notices it.
"""

from math import inf

from macstack.core.counters import distance
from macstack.core.frames import HISTORY, SLOT_BITS, Announce, AnyFrame, Beacon

SETTLE_S = 0.1  # in which the last frames of an earlier hub can still arrive
LISTEN_FIRST_S = 0.15  # and then for another hub, whose pauses are shorter by default
PROBATION_S = 10.0
HURRY_S = 2.0  # it has an Announce in that time, which wins its nodes back


class OtherHubs:
    def __init__(self, opened_at: float) -> None:
        self.listen_until = opened_at + SETTLE_S + LISTEN_FIRST_S
        self.hurry_until = -inf
        self._settled_at = opened_at + SETTLE_S
        self._probation_until = opened_at + PROBATION_S
        self._latest_slot: int | None = None

    def must_stop(self, frame: AnyFrame, heard_at: float, has_sent: bool) -> bool:
        """Takes each frame of another hub."""
        if not has_sent:
            return heard_at > self._settled_at
        if type(frame) is Announce and frame.slot == 0:
            self._probation_until = -inf
            self.hurry_until = heard_at + HURRY_S
        if type(frame) is not Beacon:
            return False
        # One beacon may be a stray. Two in a row come from a hub that is running.
        slot_before = self._latest_slot
        self._latest_slot = frame.slot
        if slot_before is None or heard_at > self._probation_until:
            return False
        return 0 < distance(slot_before, frame.slot, SLOT_BITS) <= HISTORY
