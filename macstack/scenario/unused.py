"""Warnings that name each setting that a command cannot honour."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from macstack.scenario import links, traffic
from macstack.scenario.derived import has_serial_link, runs_until_delivered, slots_of
from macstack.scenario.scenario import Scenario
from macstack.scenario.settings import recorded_of
from macstack.sim.faults import parse_fault
from macstack.text import count

_LINK_SETTINGS = (
    "link",
    "slot_time",
    "timeout",
    "firmware",
    "attach",
    "baud",
    "latency",
    "noise",
    "guard",
    "echo",
    "turnaround",
    *links.HUB_SETTINGS,
    *links.RADIO_SETTINGS,
)
_REBOOTING_FAULTS = ("reboot", "join", "leave")


def ignored(name: str, why: str) -> str:
    return f"{name} is ignored: {why}"


def in_run(scenario: Scenario, slots: int | None) -> list[str]:
    return _on_launched_links(scenario) + _never_reached(scenario, scenario.faults, slots)


def in_channel(scenario: Scenario, *, has_serial_port: bool) -> list[str]:
    warnings = _if_set(scenario, ["latency", "noise", "echo"], "only `run` simulates a line")
    if not links.is_bus(scenario):
        warnings += _if_set(scenario, ["link"], "a channel's links come from --listen or --bus")
    warnings += links.unused_guard(scenario) + _unused_hub_settings(scenario)
    warnings += _unused_radio_settings(scenario)
    if not has_serial_port:
        warnings += _if_set(scenario, ["baud"], "no link is serial")
    return warnings + _never_reached(scenario, scenario.faults, scenario.slots)


def in_hub(scenario: Scenario, *, has_traffic: bool, payload_given: bool) -> list[str]:
    if has_traffic:
        return _never_reached(scenario, [], scenario.slots)
    keys = ["burst", "queue", "payload"] if payload_given else ["burst", "queue"]
    return _if_set(scenario, keys, "there is no test traffic; ask for some with --load")


def in_bench(given: Scenario, in_force: Scenario) -> list[str]:
    warnings = _if_set(given, ["slots"], "a bench runs as far as it is stepped")
    if given.link != in_force.link:
        warnings += _if_set(given, ["link"], "a bench's Python nodes are in its own process")
    return warnings + _on_launched_links(in_force)


def in_sweep(
    written: Mapping[str, Any], base: Scenario, faults: Sequence[str], seeds: Sequence[int]
) -> list[str]:
    """`written` holds the settings of the scenario file, and `faults` those of all cases."""
    if base.virtual_time:
        warnings = _on_launched_links(base)
        devices = [key for key in ("firmware", "attach") if written.get(key)]
        warnings += [ignored(key, "a sweep has only Python nodes") for key in devices]
    else:
        warnings = _without_links(written)
    if "seed" in written and list(seeds) != [written["seed"]]:
        hint = f"write --seeds {written['seed']}, with the comma, for this one"
        warnings.append(ignored("seed", f"a sweep takes its seeds from --seeds; {hint}"))
    return warnings + _never_reached(base, faults, slots_of(base))


def _without_links(written: Mapping[str, Any]) -> list[str]:
    default = Scenario()
    hints = {"noise": "; a bit-error fault gives bit errors", "link": "; or give it --link"}
    return [
        ignored(key, f"a sweep runs in lock-step, without links{hints.get(key, '')}")
        for key in _LINK_SETTINGS
        if key in written and written[key] not in (getattr(default, key), "memory")
    ]


def _if_set(scenario: Scenario, keys: Iterable[str], why: str) -> list[str]:
    """A warning for each of these settings that is not at its default."""
    return [ignored(key, why) for key in keys if getattr(scenario, key) != getattr(Scenario, key)]


def _unused_hub_settings(scenario: Scenario) -> list[str]:
    if links.has_hub(scenario):
        return _if_set(scenario, ["first_seq"], "on wire version 2, seq always starts at 0")
    return _if_set(scenario, links.HUB_SETTINGS, "it is for a hub, as with --link rs485")


def _unused_radio_settings(scenario: Scenario) -> list[str]:
    if links.is_radio(scenario):
        why = "emulated radios have --air-rate and --pair-loss"
        keys = ["baud", "echo"] if scenario.virtual_time else ["baud", "noise", "echo"]
        return _if_set(scenario, keys, why)
    return _if_set(scenario, links.RADIO_SETTINGS, "it is for --link radio")


def _on_launched_links(scenario: Scenario) -> list[str]:
    """The warnings for the links that the launcher makes."""
    warnings = (
        links.unused_echo(scenario) + links.unused_guard(scenario) + _unused_hub_settings(scenario)
    )
    warnings += _unused_radio_settings(scenario)
    if not scenario.virtual_time:
        warnings += _if_set(scenario, ["turnaround"], "it is for --virtual-time")
    if scenario.firmware or scenario.attach:
        return warnings  # A device has a serial line, and can be slow to answer.
    if not has_serial_link(scenario):
        warnings += _if_set(scenario, ["baud"], "no link is serial")
    if scenario.link == "memory":
        warnings += _if_set(scenario, ["timeout"], "nodes on the memory link answer at once")
    return warnings


def _never_reached(scenario: Scenario, faults: Sequence[str], slots: int | None) -> list[str]:
    """The warnings for what would never happen. `slots` is None if the run has no end."""
    warnings = []
    if not any(parse_fault(text).kind in _REBOOTING_FAULTS for text in faults):
        warnings += _if_set(scenario, ["first_seq"], "no fault reboots a node")
    recorded = recorded_of(scenario)
    if recorded is not None and len(recorded) == 0:
        warnings.append(f"arrivals has no packet: {scenario.arrivals} has no row below its header")
    if slots is not None:
        warnings += _past_the_end(scenario, faults, slots)
    return warnings


def _past_the_end(scenario: Scenario, faults: Sequence[str], slots: int) -> list[str]:
    end = f"the run ends with slot {slots - 1:,}"
    if runs_until_delivered(scenario):
        end += ", unless packets are still queued then"
    warnings = []
    for text in dict.fromkeys(faults):
        if parse_fault(text).slot >= slots:
            warnings.append(f"fault {text!r} is past the last slot: {end}")
    for batch in traffic.batches_of(scenario):
        if batch.slot > slots:  # Its packets arrive in the slot before.
            warnings.append(f"offer '{batch}' is past the last slot: {end}")
    if recorded := recorded_of(scenario):
        late = len(recorded) - recorded.count_before(slots)
        if late:
            warnings.append(f"arrivals has {count(late, 'packet')} past the last slot: {end}")
    return warnings
