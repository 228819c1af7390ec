"""The `Scenario`: everything that decides a run, checked before anything starts."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from macstack.core.frames import MAX_PAYLOAD, SLOT_MASK
from macstack.core.machine import DEFAULT_BAUD
from macstack.firmware import toolchain, uno
from macstack.net import limits
from macstack.protocols.base import MAX_NODES
from macstack.protocols.registry import check_is_no_oracle, find_protocol
from macstack.scenario import links, toml_file, traffic
from macstack.scenario.arrivals import MAX_SLOT
from macstack.scenario.derived import (
    faults_of,
    has_serial_link,
    has_uart,
    lock_step_network,
    rates_of,
)
from macstack.scenario.settings import (
    FIRMWARE,
    FIRMWARE_PROTOCOLS,
    LINKS,
    MAX_FRAME,
    TRAFFIC_KEYS,
    SettingError,
    Settings,
    blaming_setting,
    is_sketch,
    recorded_of,
    seconds,
)
from macstack.sim.agent_frames import MIN_TEST_PAYLOAD
from macstack.system.files import StrPath
from macstack.text import unknown


@dataclass(frozen=True, kw_only=True)
class Scenario(Settings):
    """The settings of a run; docs/scenarios.md describes each. Times are text such as `5ms`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        check(self)

    @classmethod
    def read(cls, path: StrPath, **overrides: Any) -> Self:
        """The scenario in a TOML file."""
        return toml_file.build(cls, path, overrides)


MAX_FAULTS = 1000

_RANGES: dict[str, tuple[float, float]] = {
    "nodes": (1, MAX_NODES),
    "slots": (1, MAX_SLOT),
    "seed": (0, 2**64 - 1),
    "load": (0, MAX_NODES),
    "burst": (1, 10**9),
    "payload": (MIN_TEST_PAYLOAD, MAX_PAYLOAD),
    "queue": (1, 10**7),
    "baud": limits.NUMBERS["baud"],
    "network": limits.NUMBERS["network"],
    "mtu": limits.NUMBERS["mtu"],
    "air_rate": (100, 2_000_000),
    "frame_limit": (32, MAX_FRAME),  # the test agent's Status takes 32 bytes
    "noise": (0, 0.01),
    "first_slot": (0, SLOT_MASK),
    "first_seq": (0, 0xFFFF),
}
_FIRMWARE_LIMITS = {"nodes": toolchain.MAX_NODES, "payload": toolchain.MAX_PAYLOAD}
_UNO_LIMITS = {"nodes": uno.MAX_NODES, "payload": uno.MAX_PAYLOAD}


def check(settings: Settings) -> None:
    """Raise SettingError for the first problem. Each check relies on those before it."""
    _check_ranges(settings)
    _check_link(settings)
    links.check_virtual_time(settings)
    links.check_collisions(settings)
    _check_protocol(settings)
    _check_traffic(settings)
    _check_faults(settings)
    _check_offers(settings)
    _check_device_ids(settings)
    _check_firmware(settings)
    _check_uart(settings)
    links.check_bus(settings, lock_step_network(settings))
    links.check_hub(settings)
    links.check_air(settings)


def _check_ranges(settings: Settings) -> None:
    for key, (low, high) in _RANGES.items():
        value = getattr(settings, key)
        if value is not None and not low <= value <= high:
            raise SettingError(key, f"{key} must be from {low:,} to {high:,}, not {value}")
    for key in limits.TIMES:
        seconds(settings, key)


def _check_link(settings: Settings) -> None:
    if settings.link not in LINKS:
        raise SettingError("link", unknown("link", settings.link, LINKS))


def _check_protocol(settings: Settings) -> None:
    with blaming_setting("protocol"):
        find_protocol(settings.protocol)
        if settings.link != "memory":
            check_is_no_oracle(settings.protocol)


def _check_traffic(settings: Settings) -> None:
    given = [key for key in TRAFFIC_KEYS if getattr(settings, key) is not None]
    if len(given) > 1:
        raise SettingError(given[1], f"give {given[0]} or {given[1]}, not both")
    if settings.interval is not None and settings.burst:
        raise SettingError("burst", "burst shapes a load or rates, not an interval")
    if recorded_of(settings) is None:
        _check_rates(settings)
    elif settings.burst:
        raise SettingError("burst", "burst shapes a load or rates, not recorded arrivals")


def _check_rates(settings: Settings) -> None:
    key = "load" if settings.rates is None else "rates"
    rates = rates_of(settings)
    if len(rates) != settings.nodes:
        raise SettingError(key, f"there are {len(rates)} rates for {settings.nodes} nodes")
    for node, rate in enumerate(rates, 1):
        if not 0 <= rate <= 1:
            problem = f"node {node} would get {rate:g} packets a slot; a rate is from 0 to 1"
            raise SettingError(key, problem)


def _check_faults(settings: Settings) -> None:
    if len(settings.faults) > MAX_FAULTS:
        raise SettingError("faults", f"faults must be a list of at most {MAX_FAULTS:,}")
    with blaming_setting("faults"):
        faults = faults_of(settings)
    for text, fault in zip(settings.faults, faults, strict=True):
        if fault.node and fault.node > settings.nodes:
            raise SettingError("faults", f"fault {text!r}: {_no_such_node(settings, fault.node)}")
        links.check_fault(settings, text, fault)


def _check_offers(settings: Settings) -> None:
    if len(settings.offers) > traffic.MAX_OFFERS:
        raise SettingError("offers", f"offers must be a list of at most {traffic.MAX_OFFERS:,}")
    with blaming_setting("offers"):
        batches = traffic.batches_of(settings)
    if sum(batch.packets for batch in batches) > traffic.MAX_PACKETS:
        raise SettingError("offers", f"offers can have at most {traffic.MAX_PACKETS:,} packets")
    for batch in batches:
        if batch.node > settings.nodes:
            raise SettingError("offers", f"offer '{batch}': {_no_such_node(settings, batch.node)}")


def _check_device_ids(settings: Settings) -> None:
    for key in ("firmware", "attach"):
        for node in getattr(settings, key):
            if not 1 <= node <= settings.nodes:
                raise SettingError(key, _no_such_node(settings, node))


def _no_such_node(settings: Settings, node: int) -> str:
    return f"there is no node {node} in a network of {settings.nodes}"


def _check_firmware(settings: Settings) -> None:
    for node, target in settings.firmware.items():
        if is_sketch(target) and not Path(target).is_file():
            raise SettingError("firmware", f"there is no sketch {target}")
        if not is_sketch(target) and target not in FIRMWARE:
            raise SettingError("firmware", unknown("firmware", target, [*FIRMWARE, "SKETCH.ino"]))
        if node in settings.attach:
            raise SettingError("firmware", f"node {node} cannot be both firmware and attached")
        _check_firmware_can_run(settings, target)


def _check_firmware_can_run(settings: Settings, target: str) -> None:
    if settings.protocol not in FIRMWARE_PROTOCOLS:
        known = ", ".join(FIRMWARE_PROTOCOLS)
        raise SettingError("firmware", f"the firmware runs {known}, not {settings.protocol}")
    if is_sketch(target):
        return  # It has limits of its own, and tells the hub if it does not fit.
    if target == "uno" and settings.baud != DEFAULT_BAUD:
        raise SettingError("baud", f"the uno's sketch runs at {DEFAULT_BAUD} baud")
    for key, limit in (_UNO_LIMITS if target == "uno" else _FIRMWARE_LIMITS).items():
        if getattr(settings, key) > limit:
            raise SettingError(
                key,
                f"the firmware is built for {key} up to {limit}; boot a larger one with"
                f" `macstack firmware run -D MACSTACK_MAX_{key.upper()}=...` and --attach it",
            )


def _check_uart(settings: Settings) -> None:
    has_line = has_serial_link(settings) or bool(settings.firmware)
    if has_uart(settings) and not has_line:
        key = "noise" if settings.latency is None else "latency"
        raise SettingError(
            key, f"{key} needs a simulated line: --link serial, bus, rs485 or radio, or firmware"
        )
