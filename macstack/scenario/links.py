"""What each kind of link asks of a scenario: a bus, a hub's line, and radios."""

import math
import re
from collections.abc import Iterable
from dataclasses import replace
from itertools import combinations

from macstack.core import frames as v2
from macstack.core.frames import MAX_PAYLOAD
from macstack.core.machine import airtime
from macstack.errors import InputError
from macstack.lockstep.bus_channel import OFFERS_PER_SLOT
from macstack.lockstep.codec import packed_size, wire_size
from macstack.lockstep.frames import Beacon, Data, Relay
from macstack.lockstep.history import HISTORY, SLOTS_A_BYTE
from macstack.net import limits
from macstack.net.limits import COLLISIONS
from macstack.scenario.settings import SettingError, Settings, blaming_setting, seconds
from macstack.sim.agent_frames import Offer
from macstack.sim.faults import Fault, parse_rate
from macstack.sim.network import Mode, Network
from macstack.text import duration, unknown

TURNAROUND = 4e-3  # seconds in a suggested slot for the systems at both ends to react
MARGIN = 0.2  # of the airtime


def slot_airtime(network: Network, baud: int) -> float:
    """Seconds that the frames of one slot can take."""
    size = wire_size(Beacon, HISTORY // SLOTS_A_BYTE) + wire_size(Data, network.payload)
    if network.mode == Mode.BUS:
        size += OFFERS_PER_SLOT * wire_size(Offer)
    else:
        size += wire_size(Offer) + wire_size(Relay, network.payload)
    return airtime(size, baud) + 2 * network.guard * 1e-6


def suggest_slot_time(needed: float) -> float:
    """A whole number of milliseconds, with some room to spare."""
    return math.ceil(1e3 * (needed + min(TURNAROUND, needed) + MARGIN * needed)) / 1e3


def too_short(settings: Settings, slot_time: float, needed: float) -> str:
    """The message for a slot whose frames take `needed` seconds, which is more than it has."""
    return (
        f"a slot of {duration(slot_time)} is too short: at {settings.baud} baud its frames, with"
        f" {settings.payload}-byte payloads, take {duration(needed)};"
        f" try --slot-time {duration(suggest_slot_time(needed))}"
    )


_FAULT_KINDS = ("erase", "loss", "jam", "reboot")


def is_bus(settings: Settings) -> bool:
    return settings.link == "bus"


def is_shared(settings: Settings) -> bool:
    """Whether all nodes are on one line or frequency, with either version of the wire."""
    return is_bus(settings) or has_hub(settings)


def bus_slot_time(settings: Settings, network: Network) -> float:
    """The slot time that is given, or else one that the frames and the latency fit in."""
    if given := seconds(settings, "slot_time"):
        return given
    latency = seconds(settings, "latency") or 0
    return suggest_slot_time(_needed_airtime(settings, network) + 2 * latency)


def bus_network(settings: Settings, network: Network) -> Network:
    """The network in bus mode, with the largest MTU that its slot has time for."""
    available = bus_slot_time(settings, network)
    needed = _needed_airtime(settings, network)
    if needed > available:
        raise SettingError("slot_time", too_short(settings, available, needed))
    spare_time = max(0, available - suggest_slot_time(needed))
    spare_bytes = int(spare_time / (1 + MARGIN) / airtime(1, settings.baud))
    mtu = min(MAX_PAYLOAD, settings.payload + spare_bytes)
    return replace(network, mode=Mode.BUS, mtu=mtu)


def _needed_airtime(settings: Settings, network: Network) -> float:
    return slot_airtime(replace(network, mode=Mode.BUS), settings.baud)


def check_fault(settings: Settings, text: str, fault: Fault) -> None:
    """Refuse a fault that would let the nodes of a bus hear different things, in real time."""
    all_lose_beacon = fault.kind == "lost-beacon" and not fault.node
    if not is_shared(settings) or settings.virtual_time:
        return
    if fault.kind in _FAULT_KINDS or all_lose_beacon:
        return
    why = "all nodes on a bus hear the same bytes"
    more = "--noise for bit errors"
    if is_radio(settings):
        why = "the hub sends one beacon to all radios"
        more = "--pair-loss for what single radios miss"
    if has_hub(settings):
        more += "; with --virtual-time it takes every fault"
    takes = "erase, loss, jam, reboot and lost-beacon for all"
    raise SettingError("faults", f"fault {text!r}: {why}; it takes {takes}, and {more}")


def check_bus(settings: Settings, network: Network) -> None:
    """Refuse a slot that is too short, and real ports, which cannot join a simulated line."""
    if not is_bus(settings):
        return
    bus_network(settings, network)
    if settings.attach:
        raise SettingError("attach", "a bus takes no attached ports; use channel --bus PORT")


def unused_echo(settings: Settings) -> list[str]:
    if settings.echo and not is_shared(settings):
        return ["echo is ignored: there is no bus"]
    return []


def unused_guard(settings: Settings) -> list[str]:
    """The warning does not say "ignored", since any beacon carries it and a device may obey."""
    if seconds(settings, "guard") and not is_shared(settings):
        return ["guard is for a bus, and there is none"]
    return []


HUB_SETTINGS = ("network", "mtu", "answer_time")


def has_hub(settings: Settings) -> bool:
    return settings.link in ("rs485", "radio")


def hub_network(settings: Settings, network: Network) -> Network:
    usual_mtu = 0 if is_radio(settings) else v2.DEFAULT_MTU  # on a radio it lengthens idle slots
    mtu = settings.mtu or max(usual_mtu, settings.payload)
    return replace(network, mode=Mode.BUS, wire=v2.VERSION, network=settings.network, mtu=mtu)


def check_hub(settings: Settings) -> None:
    if not has_hub(settings):
        return
    if settings.nodes > v2.MAX_NODES:
        raise SettingError(
            "nodes", f"a hub takes at most {v2.MAX_NODES} nodes, not {settings.nodes}"
        )
    if settings.nodes == 1:
        raise SettingError("nodes", "a hub needs 2 nodes or more: one sends, and another confirms")
    if settings.mtu and settings.payload > settings.mtu:
        problem = f"a payload of {settings.payload} bytes is more than the mtu of {settings.mtu}"
        raise SettingError("payload", problem)
    if settings.attach:
        raise SettingError(
            "attach", "an emulated medium takes no attached ports; use `macstack hub`"
        )
    guard = seconds(settings, "guard") or 0
    with blaming_setting("answer_time"):
        limits.check_answer_time(seconds(settings, "answer_time"), guard, settings.baud)


GATEWAY = 1  # With an interval, this node is the hub's own, and all others send to it.


def check_virtual_time(settings: Settings) -> None:
    if settings.virtual_time and not has_hub(settings):
        problem = "virtual time is for --link rs485 or radio; other links repeat in lock-step"
        raise SettingError("virtual_time", problem)
    if settings.virtual_time and "qemu" in settings.firmware.values():
        problem = "the micro:bit runs only in real time; use host or uno, or no virtual time"
        raise SettingError("firmware", problem)
    if settings.interval is not None and not settings.virtual_time:
        problem = "an interval needs --virtual-time, on --link rs485 or radio"
        raise SettingError("interval", problem)
    if settings.interval is not None and GATEWAY in settings.firmware:
        problem = f"with an interval, node {GATEWAY} is the hub's own, and cannot be firmware"
        raise SettingError("firmware", problem)


RADIO_SETTINGS = ("air_rate", "frame_limit", "pair_loss")
HUB = 0  # in place of a node's id
PairLoss = dict[frozenset[int], float]

_PAIR = re.compile(r"(?:all|(hub|\d{1,4}) *- *(hub|\d{1,4})) *= *(\S+)")


def is_radio(settings: Settings) -> bool:
    return settings.link == "radio"


def collisions_of(settings: Settings) -> str:
    return settings.collisions or ("silent" if is_radio(settings) else "garbled")


def largest_payload(settings: Settings) -> int:
    return settings.frame_limit - packed_size(v2.Data)


def pair_loss_of(settings: Settings) -> PairLoss:
    """The share of frames that each pair of radios loses. A later entry replaces an earlier one."""
    losses: PairLoss = {}
    for text in settings.pair_loss:
        try:
            pairs, rate = _parse_pair_loss(text, settings.nodes)
        except ValueError as error:
            raise InputError(f"pair_loss {text[:80]!r}: {error}") from None
        losses |= dict.fromkeys(map(frozenset, pairs), rate)
    return losses


def _parse_pair_loss(text: str, nodes: int) -> tuple[Iterable[Iterable[int]], float]:
    match = _PAIR.fullmatch(text.strip().lower())
    if not match:
        raise ValueError("write it as in 1-3=0.5, hub-2=10% or all=0.05")
    first, second, rate = match.groups()
    if not first:
        return combinations(range(HUB, nodes + 1), 2), parse_rate(rate)
    pair = {_radio_of(first, nodes), _radio_of(second, nodes)}
    if len(pair) == 1:
        raise ValueError("name two different radios")
    return [pair], parse_rate(rate)


def _radio_of(name: str, nodes: int) -> int:
    if name == "hub":
        return HUB
    if not 1 <= int(name) <= nodes:
        raise ValueError(f"there is no node {name} in a network of {nodes}")
    return int(name)


def check_collisions(settings: Settings) -> None:
    collisions = collisions_of(settings)
    if collisions not in COLLISIONS:
        raise SettingError("collisions", unknown("collisions", collisions, COLLISIONS))
    if collisions != "garbled" and settings.link in ("bus", "rs485"):
        raise SettingError(
            "collisions",
            f"on {settings.link}, collisions are always garbled; emulate radios with --link radio,"
            " and run real ones with `macstack hub`",
        )


def check_air(settings: Settings) -> None:
    if not is_radio(settings):
        return
    with blaming_setting("pair_loss"):
        pair_loss = pair_loss_of(settings)
    for pair, rate in pair_loss.items():
        if HUB in pair and rate == 1:
            problem = f"pair_loss cuts node {max(pair)} off, and every node has to hear the hub"
            raise SettingError("pair_loss", problem)
    for key in ("payload", "mtu"):
        if (getattr(settings, key) or 0) > largest_payload(settings):
            limit = f"a frame of {settings.frame_limit} bytes holds {largest_payload(settings)}"
            raise SettingError(key, f"{key} is {getattr(settings, key)} bytes, and {limit}")
    if set(settings.firmware.values()) - {"host"}:
        raise SettingError("firmware", "only the host port has a radio; use --firmware ID=host")
