"""What follows from the settings: the traffic, faults, length, slot time and network of a run."""

import heapq
from collections.abc import Iterator, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any

from macstack.core import frames as v2
from macstack.core.machine import airtime
from macstack.lockstep.codec import wire_size
from macstack.scenario import links, traffic
from macstack.scenario.links import has_hub
from macstack.scenario.settings import DEFAULT_LOAD, Settings, recorded_of, seconds
from macstack.sim.faults import Fault, parse_fault
from macstack.sim.network import Mode, Network

# A run whose length is not given takes a few seconds.
_REAL_TIME_SECONDS = 5
_LEAST_REAL_TIME_SLOTS = 10
_LEAST_WAIT = 1e-3  # seconds in a slot of a hub, beside its frames
_SLOTS_ON_FAST_LINKS = 20_000
_SLOTS_ON_SLOW_LINKS = 1000


def load_of(settings: Settings) -> float | None:
    """The load in force, or None where another kind of traffic takes its place."""
    if (settings.rates, settings.arrivals, settings.interval) != (None, None, None):
        return None
    return _load_or_default(settings)


def _load_or_default(settings: Settings) -> float:
    if settings.interval is not None:
        return 0  # Its packets arrive by the clock, and not by the slot.
    return DEFAULT_LOAD if settings.load is None else settings.load


def rates_of(settings: Settings) -> Sequence[float]:
    """The packets a slot that arrive at each node, if the traffic is generated."""
    if settings.rates is not None:
        return settings.rates
    return traffic.paper_split(_load_or_default(settings), settings.nodes)


def arrivals_of(settings: Settings) -> Iterator[tuple[int, int]]:
    """The slot and node of each packet, in the order of the slots."""
    recorded = recorded_of(settings)
    if recorded is None:
        arrivals = traffic.generate(rates_of(settings), settings.seed, settings.burst)
    else:
        arrivals = iter(recorded)
    if settings.offers:
        return heapq.merge(arrivals, traffic.offered_arrivals(settings), key=itemgetter(0))
    return arrivals


def traffic_of(settings: Settings) -> dict[str, Any]:
    """The traffic settings in force."""
    values = {
        "rates": settings.rates,
        "arrivals": settings.arrivals,
        "load": load_of(settings),
        "burst": settings.burst,
        "interval": settings.interval,
    }
    return {key: value for key, value in values.items() if value is not None}


def faults_of(settings: Settings) -> list[Fault]:
    return [parse_fault(text) for text in settings.faults]


def slots_of(settings: Settings) -> int:
    """How long `run` runs: a few seconds' worth, or what Lemma 4 gives for a file's arrivals.

    Where the lemma does not hold, `Overtime` adds the slots that the arrivals still need.
    """
    if settings.slots:
        return settings.slots
    recorded = recorded_of(settings)
    if recorded is not None:
        return recorded.end + len(recorded) + settings.nodes
    if slot_time := slot_time_of(settings):
        return max(_LEAST_REAL_TIME_SLOTS, round(_REAL_TIME_SECONDS / slot_time))
    if links.has_hub(settings):
        return _slots_under_hub(settings)
    has_emulated_board = bool(set(settings.firmware.values()) - {"host"})
    if has_uart(settings) or settings.attach or has_emulated_board:
        return _SLOTS_ON_SLOW_LINKS
    return _SLOTS_ON_FAST_LINKS


def _slots_under_hub(settings: Settings) -> int:
    size = wire_size(v2.Beacon) + wire_size(v2.Data, settings.payload) + wire_size(v2.Ack)
    waits = 2 * (seconds(settings, "latency") or 0) + (seconds(settings, "answer_time") or 0)
    on_medium = airtime(size, settings.air_rate if links.is_radio(settings) else settings.baud)
    slot_time = max(on_medium + waits + _LEAST_WAIT, seconds(settings, "slot_time") or 0)
    return max(_LEAST_REAL_TIME_SLOTS, int(round(_REAL_TIME_SECONDS / slot_time, -1)))


def has_serial_link(settings: Settings) -> bool:
    """Whether the Python nodes are on serial lines. Devices always are."""
    return settings.link == "serial" or links.is_shared(settings)


def has_uart(settings: Settings) -> bool:
    """Whether serial links go through a simulated UART, which paces their bytes."""
    return settings.latency is not None or settings.noise is not None


def slot_time_of(settings: Settings) -> float | None:
    """The length of a slot in seconds, or None where a slot lasts as long as it takes."""
    if links.has_hub(settings):
        return None
    if links.is_bus(settings):
        return links.bus_slot_time(settings, lock_step_network(settings))
    return seconds(settings, "slot_time")


def network_of(settings: Settings) -> Network:
    network = lock_step_network(settings)
    if links.is_bus(settings):
        return links.bus_network(settings, network)
    if links.has_hub(settings):
        return links.hub_network(settings, network)
    if slot_time_of(settings):
        return replace(network, mode=Mode.REAL_TIME)
    return network


def lock_step_network(settings: Settings) -> Network:
    """The network before its clock and its link have had their say."""
    guard_seconds = seconds(settings, "guard") or 0
    return Network(
        nodes=settings.nodes,
        protocol=settings.protocol,
        seed=settings.seed,
        payload=settings.payload,
        queue=settings.queue,
        mode=Mode.LOCK_STEP,
        guard=round(1e6 * guard_seconds),
        first_slot=settings.first_slot,
        first_seq=settings.first_seq,
        collisions=links.collisions_of(settings),
    )


# The run gives up after this many slots without a delivery, and some more for each node.
PATIENCE = 10_000
PATIENCE_IN_REAL_TIME = 200
PATIENCE_PER_NODE = 10


def runs_until_delivered(settings: Settings) -> bool:
    return settings.arrivals is not None and settings.slots is None


class Overtime:
    """Asked at the planned end of a run, and again after each extension."""

    def __init__(self, settings: Settings) -> None:
        self._applies = runs_until_delivered(settings)
        is_real_time = slot_time_of(settings) or has_hub(settings)
        patience = PATIENCE_IN_REAL_TIME if is_real_time else PATIENCE
        self._patience = patience + PATIENCE_PER_NODE * settings.nodes
        self._queued = 0
        self._deadline = 0

    def more_slots(self, slot: int, queued: int) -> int:
        """How many slots to run before asking again; 0 ends the run.

        Each packet takes at least a slot, so the run does not go past its last delivery.
        """
        if not self._applies:
            return 0
        if queued != self._queued:
            self._queued = queued
            self._deadline = slot + self._patience
        slots_to_deadline = max(0, self._deadline - slot)
        return min(queued, slots_to_deadline)


PROVEN_PROTOCOLS = ("cima", "cima-paper")  # On a clean channel, both are Algorithm 1.
SUSTAINED = 200  # Recorded arrivals that span fewer slots are a batch, which has no load.


def delay_bound(
    settings: Settings, load: float, *, other_traffic: bool, overflowed: bool = False
) -> float | None:
    """Theorem 2's bound on the mean delay, which the scenario has on a clean channel.

    The proof needs Algorithm 1, queues without a limit, and independent arrivals of at most one
    a node and slot. `other_traffic` says that packets came from outside the scenario, such as an
    application, and `overflowed` that a full queue dropped some.
    """
    if settings.protocol not in PROVEN_PROTOCOLS or overflowed or load >= 1:
        return None
    is_independent = settings.arrivals is None and settings.burst in (None, 1)
    if other_traffic or settings.offers or not is_independent:
        return None
    return round(2 * settings.nodes / (1 - load), 6)


def offered_load(settings: Settings, slots: int) -> float:
    """Packets a slot for as long as they arrive, in a run of this length."""
    recorded = recorded_of(settings)
    if recorded is None:
        return round(sum(rates_of(settings)), 9)
    span = min(slots, recorded.end) - recorded.start
    if span < SUSTAINED:
        return 0.0
    return recorded.count_before(slots) / span


def load_warnings(load: float) -> list[str]:
    if load < 1:
        return []
    return [
        f"the load is {load:.3g}, and the channel carries at most 1 packet a slot: queues and"
        " delays grow for as long as packets arrive, also at nodes with little traffic"
    ]
