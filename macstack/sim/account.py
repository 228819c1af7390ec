"""Where each of a node's packets is: arrived = delivered + queued + dropped, always."""

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable

from macstack.core.counters import distance
from macstack.sim.agent_frames import Status


class Account:
    """The channel makes the test packets, so it knows their fate even if the node dies.

    It learns of an application's packets as they get through, and of the rest from a Status.
    """

    def __init__(self, limit: int) -> None:
        self.queue: deque[int] = deque()  # the arrival slots of the waiting test packets
        self.first_serial = 0  # of the oldest of them
        self.arrived = 0
        self.delays: defaultdict[int, int] = defaultdict(int)  # how many packets had each delay
        self.timed = 0  # those packets, and the sum of their delays
        self.total_delay = 0
        self.untimed = 0  # delivered packets whose delay only their sender knows
        self.drops: Counter[str] = Counter()  # by reason
        # It is told each drop's arrival slot, or None for an application's packet, and reason.
        self.on_drop: Callable[[int | None, str], None] | None = None
        self._limit = limit
        # The application's packets in this session.
        self._own_settled = 0  # delivered or dropped
        self._own_queued = 0
        self._was_reset = False

    @property
    def queued(self) -> int:
        return len(self.queue) + self._own_queued

    @property
    def delivered(self) -> int:
        return self.timed + self.untimed

    def _note_delay(self, delay: int) -> None:
        self.delays[delay] += 1
        self.timed += 1
        self.total_delay += delay

    # Test packets.

    def arrive(self, slot: int, present: bool = True) -> None:
        self.arrived += 1
        if not present:
            self._drop(slot, "absent")
        elif len(self.queue) >= self._limit:
            self._drop(slot, "full queue")
        else:
            self.queue.append(slot)

    def depart(self, slot: int) -> None:
        """The oldest got through."""
        self._note_delay(slot - self.queue.popleft())
        self.first_serial += 1

    def depart_serial(self, slot: int, serial: int) -> int | None:
        """Returns the packet's arrival slot, or None if no such packet is waiting."""
        skipped = distance(self.first_serial, serial)
        if skipped >= len(self.queue):
            return None
        if skipped:
            self._drop_oldest(skipped, "skipped by the node")
        arrival = self.queue[0]
        self.depart(slot)
        return arrival

    def drop_serial(self, serial: int, reason: str) -> None:
        """Drop that packet if it is still waiting, and any before it."""
        skipped = distance(self.first_serial, serial)
        if skipped < len(self.queue):
            self._drop_oldest(skipped, "skipped by the node")
            self._drop_oldest(1, reason)

    def _drop_oldest(self, packets: int, reason: str) -> None:
        for _ in range(packets):
            self._drop(self.queue.popleft(), reason)
            self.first_serial += 1

    def _drop(self, arrival: int, reason: str) -> None:
        self.drops[reason] += 1
        if self.on_drop:
            self.on_drop(arrival, reason)

    # The application's packets.

    def depart_own(self, delay: int | None) -> None:
        self._settle_one()
        if delay is None:
            self.untimed += 1
        else:
            self._note_delay(delay)

    def drop_own(self, reason: str) -> None:
        self._settle_one()
        self._drop_own(1, reason)

    def _settle_one(self) -> None:
        if self._own_queued:
            self._own_queued -= 1
        else:
            self.arrived += 1
        self._own_settled += 1

    def settle(self, status: Status) -> None:
        """What the node has accepted, and has neither delivered nor queued, it has dropped."""
        unsettled = max(0, status.accepted - self._own_settled)
        queued = min(status.queued, unsettled)
        dropped = unsettled - queued
        self.arrived += unsettled - self._own_queued
        self._own_queued = queued
        self._own_settled += dropped
        if dropped:
            self._drop_own(dropped, "reboot" if self._was_reset else "discarded by the node")

    def _drop_own(self, packets: int, reason: str) -> None:
        self.drops[reason] += packets
        if self.on_drop:
            for _ in range(packets):
                self.on_drop(None, reason)

    # Both.

    def reset(self, reason: str) -> None:
        """A fault has emptied the node's queue."""
        self._drop_oldest(len(self.queue), reason)
        self._was_reset = True

    def end_session(self) -> None:
        self._drop_oldest(len(self.queue), "reboot")
        if self._own_queued:
            self._drop_own(self._own_queued, "reboot")
        self._own_settled = 0
        self._own_queued = 0
        self._was_reset = False


class Stopwatch:
    def __init__(self, nodes: Iterable[int]) -> None:
        # How many packets had each delay, by node. Delays are microseconds, and only to three
        # digits, which bounds the memory.
        self.delays: dict[int, Counter[int]] = {node: Counter() for node in nodes}
        self._arrivals: dict[int, deque[tuple[int, float]]] = {
            node: deque() for node in self.delays
        }

    def note_arrival(self, node: int, queue: deque[int], now: float) -> None:
        """`queue` has the arrival slots of the node's packets, with that of the new one."""
        arrivals = self._arrivals[node]
        if queue and (not arrivals or arrivals[-1][0] != queue[-1]):
            self._forget_before(node, queue[0])
            arrivals.append((queue[-1], now))

    def note_departure(self, node: int, arrival: int, now: float) -> None:
        self._forget_before(node, arrival)
        _, arrived_at = self._arrivals[node][0]
        self.delays[node][microseconds(now - arrived_at)] += 1

    def _forget_before(self, node: int, slot: int) -> None:
        arrivals = self._arrivals[node]
        while arrivals and arrivals[0][0] < slot:
            arrivals.popleft()


def microseconds(seconds: float) -> int:
    """To three digits."""
    micros = max(0, round(seconds * 1e6))
    return round(micros, 3 - len(str(micros)))
