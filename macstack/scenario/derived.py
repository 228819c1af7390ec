"""What follows from the settings: the traffic, faults, length, slot time and network of a run."""

import heapq
from collections.abc import Iterator, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any

from macstack.channel.faults import Fault, parse_fault
from macstack.channel.network import Network
from macstack.links.link import airtime
from macstack.scenario import bus, hub_link, offers, radio, traffic
from macstack.scenario.fields import DEFAULT_LOAD, Settings, recorded_of
from macstack.scenario.times import seconds
from macstack.wire import v2
from macstack.wire.codec import wire_size
from macstack.wire.frames import Mode

# A run whose length is not given takes a few seconds.
_REAL_TIME_SECONDS = 5
_LEAST_REAL_TIME_SLOTS = 10
_LEAST_WAIT = 1e-3  # seconds in a slot of a hub, beside its frames
_SLOTS_ON_FAST_LINKS = 20_000
_SLOTS_ON_SLOW_LINKS = 1000


def load_of(settings: Settings) -> float | None:
    """The load in force, or None where rates or recorded arrivals take its place."""
    if settings.rates is not None or settings.arrivals is not None:
        return None
    return _load_or_default(settings)


def _load_or_default(settings: Settings) -> float:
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
        return heapq.merge(arrivals, offers.arrivals_of(settings), key=itemgetter(0))
    return arrivals


def traffic_of(settings: Settings) -> dict[str, Any]:
    """The traffic settings in force."""
    values = {
        "rates": settings.rates,
        "arrivals": settings.arrivals,
        "load": load_of(settings),
        "burst": settings.burst,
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
    if hub_link.has_hub(settings):
        return _slots_under_hub(settings)
    has_emulated_board = bool(set(settings.firmware.values()) - {"host"})
    if has_uart(settings) or settings.attach or has_emulated_board:
        return _SLOTS_ON_SLOW_LINKS
    return _SLOTS_ON_FAST_LINKS


def _slots_under_hub(settings: Settings) -> int:
    size = wire_size(v2.Beacon) + wire_size(v2.Data, settings.payload) + wire_size(v2.Ack)
    waits = 2 * (seconds(settings, "latency") or 0) + (seconds(settings, "answer_time") or 0)
    on_medium = airtime(size, settings.air_rate if radio.is_radio(settings) else settings.baud)
    slot_time = max(on_medium + waits + _LEAST_WAIT, seconds(settings, "slot_time") or 0)
    return max(_LEAST_REAL_TIME_SLOTS, int(round(_REAL_TIME_SECONDS / slot_time, -1)))


def has_serial_link(settings: Settings) -> bool:
    """Whether the Python nodes are on serial lines. Devices always are."""
    return settings.link == "serial" or bus.is_shared(settings)


def has_uart(settings: Settings) -> bool:
    """Whether serial links go through a simulated UART, which paces their bytes."""
    return settings.latency is not None or settings.noise is not None


def slot_time_of(settings: Settings) -> float | None:
    """The length of a slot in seconds, or None where a slot lasts as long as it takes."""
    if hub_link.has_hub(settings):
        return None
    if bus.is_bus(settings):
        return bus.slot_time(settings, lock_step_network(settings))
    return seconds(settings, "slot_time")


def network_of(settings: Settings) -> Network:
    network = lock_step_network(settings)
    if bus.is_bus(settings):
        return bus.adapt(settings, network)
    if hub_link.has_hub(settings):
        return hub_link.adapt(settings, network)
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
        collisions=radio.collisions_of(settings),
    )
