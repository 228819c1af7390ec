"""The settings of a run with their types and defaults, before any check of their values."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from functools import cached_property

from macstack.core import frames as v2
from macstack.core.frames import MAX_PAYLOAD
from macstack.core.machine import DEFAULT_BAUD
from macstack.errors import InputError
from macstack.lockstep.codec import packed_size
from macstack.net import limits
from macstack.scenario import setting_types
from macstack.scenario.arrivals import Recorded
from macstack.system.files import StrPath

LINKS = ("unix", "tcp", "serial", "bus", "rs485", "radio", "memory")
FIRMWARE = ("host", "qemu", "uno")
FIRMWARE_PROTOCOLS = ("cima", "cima-paper", "cima-last", "cima-group")
TRAFFIC_KEYS = ("load", "rates", "arrivals", "interval")  # A scenario gives at most one of these.
DEFAULT_LOAD = 0.8
MAX_FRAME = packed_size(v2.Data, MAX_PAYLOAD)


class SettingError(InputError):
    """It carries the setting's key, so that a file's reader can add the line."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(problem)
        self.key = key


@contextmanager
def blaming_setting(key: str) -> Iterator[None]:
    """Makes bad input in the block an error of this setting."""
    try:
        yield
    except InputError as error:
        raise SettingError(key, str(error)) from None


class _Default(int):
    """A default that can be told from the same number given by the caller."""


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The fields of a `Scenario`, which adds the checks."""

    nodes: int = _Default(4)  # With rates, the default is a node for each rate.
    slots: int | None = None
    seed: int = 1
    protocol: str = "cima"
    load: float | None = None
    rates: Sequence[float] | None = None
    arrivals: StrPath | None = None
    burst: float | None = None
    payload: int = 16
    queue: int = 100_000
    link: str = "unix"
    slot_time: str | None = None
    timeout: str = "5s"
    faults: Sequence[str] = ()
    firmware: Mapping[int, str] = field(default_factory=dict)
    attach: Mapping[int, str] = field(default_factory=dict)
    baud: int = DEFAULT_BAUD
    latency: str | None = None
    noise: float | None = None
    guard: str = "0us"
    echo: bool = False
    first_slot: int = 0
    first_seq: int = 0
    network: int = 0
    mtu: int | None = None
    answer_time: str | None = None
    collisions: str | None = None
    air_rate: int = 9600
    frame_limit: int = 255
    pair_loss: Sequence[str] = ()
    offers: Sequence[str] = ()
    virtual_time: bool = False
    turnaround: str | None = None
    interval: str | None = None

    def __post_init__(self) -> None:
        nodes_given = not isinstance(self.nodes, _Default)
        for setting in fields(self):
            self._convert_type(setting.name)
        if self.rates and not nodes_given:
            object.__setattr__(self, "nodes", len(self.rates))

    def _convert_type(self, key: str) -> None:
        value = getattr(self, key)
        try:
            object.__setattr__(self, key, setting_types.convert(key, value))
        except TypeError as error:
            raise SettingError(key, f"{key} must be {error}, not {value!r:.60}") from None

    @cached_property
    def _recorded(self) -> Recorded | None:
        if self.arrivals is None:
            return None
        return Recorded(self.arrivals, self.nodes)


def is_sketch(firmware: str) -> bool:
    """Whether it names a user's sketch for the Uno, and not one of FIRMWARE."""
    return firmware.endswith(".ino")


def recorded_of(settings: Settings) -> Recorded | None:
    """The arrivals file, which is read once.

    This is a function because each public member of a `Scenario` is part of the API for good.
    """
    return settings._recorded  # noqa: SLF001


_NO_TIMEOUT = ("off", "0", "0s")


def seconds(settings: Settings, key: str) -> float | None:
    """The value of a time, or None if it is not set. A bad one raises SettingError."""
    text = getattr(settings, key)
    if key == "timeout" and text in _NO_TIMEOUT:
        return None
    with blaming_setting(key):
        return limits.seconds(key, text)
