"""What a fault is, and how users write one: `KIND:key=value,...`."""

import re
from dataclasses import dataclass

from macstack.errors import InputError
from macstack.text import unknown

_COMMON = ("node", "slot", "rate", "slots")
KINDS = {
    "mishear": (*_COMMON, "as"),
    "erase": _COMMON,
    "loss": _COMMON,
    "lost-beacon": _COMMON,
    "bit-error": _COMMON,
    "jam": ("slot", "rate", "slots"),
    "reboot": ("node", "slot", "rate"),
    "join": ("node", "slot"),
    "leave": _COMMON,
}
_LEAST = {"node": 1, "slot": 0, "slots": 1}
_JOINING_PLUS = re.compile(r"\+(?![\d.])")  # The plus of a number, as in 1e+00, joins nothing.


@dataclass(frozen=True, slots=True)
class Fault:
    kind: str
    node: int | None = None  # None: every node
    slot: int = 0  # when it acts; with a rate, from when on it may
    rate: float | None = None  # its probability a slot; for bit errors, a bit
    slots: int | None = None  # how long it lasts each time; None: a slot, or for good if it leaves
    heard: str | None = None  # the misheard symbol; None: either of the two wrong ones

    def __str__(self) -> str:
        """As users write it."""
        values = {
            "node": self.node,
            "slot": self.slot,
            "rate": self.rate,
            "slots": self.slots,
            "as": self.heard,
        }
        pairs = [f"{key}={value}" for key, value in values.items() if value is not None]
        return f"{self.kind}:{','.join(pairs)}"


def split_faults(text: str) -> list[str]:
    """The single faults in `a+b`. There are none in `none`."""
    return [part for part in _JOINING_PLUS.split(text) if part.strip().lower() != "none"]


def parse_fault(text: str, now: int | None = None) -> Fault:
    """`now` is the slot of a fault that names none, where a run is under way."""
    try:
        return _parse(text.lower(), now)
    except ValueError as error:
        raise InputError(f"fault {text[:80]!r}: {error}") from None


def _parse(text: str, now: int | None) -> Fault:
    if not text.strip():
        raise ValueError("it is empty; write KIND:key=value,... or none, with + only between two")
    kind, _, pairs = text.partition(":")
    kind = kind.strip()
    if kind not in KINDS:
        raise ValueError(unknown("kind", kind, KINDS))
    given = read_pairs(pairs, KINDS[kind])
    if now is not None:
        given.setdefault("slot", str(now))
    if "slot" not in given and "rate" not in given:
        keys = "slot= or rate=" if "rate" in KINDS[kind] else "slot="
        raise ValueError(f"say when, with {keys}")
    if given.get("as", "0") not in ("0", "1", "e"):
        raise ValueError("as must be 0, 1 or e")
    if given.get("node") == "all":
        del given["node"]
    numbers = {key: whole(key, given[key], _LEAST[key]) for key in _LEAST if key in given}
    return Fault(
        kind,
        node=numbers.get("node"),
        slot=numbers.get("slot", 0),
        rate=parse_rate(given["rate"]) if "rate" in given else None,
        slots=numbers.get("slots"),
        heard=given.get("as"),
    )


def read_pairs(text: str, keys: tuple[str, ...]) -> dict[str, str]:
    """The values in `key=value,...`. Raises ValueError."""
    given: dict[str, str] = {}
    for pair in filter(str.strip, text.split(",")):
        key, _, value = pair.partition("=")
        key = key.strip()
        if key not in keys:
            raise ValueError(unknown("key", key, keys))
        if key in given:
            raise ValueError(f"{key} is given twice")
        given[key] = value.strip()
    return given


def whole(key: str, value: str, least: int) -> int:
    if not value.isdecimal() or int(value) < least:
        raise ValueError(f"{key} must be a whole number from {least}, not {value!r}")
    return int(value)


def parse_rate(value: str) -> float:
    try:
        rate = float(value[:-1]) / 100 if value.endswith("%") else float(value)
    except ValueError:
        rate = -1
    if not 0 <= rate <= 1:
        raise ValueError(f"rate must be a probability from 0 to 1, not {value!r}")
    return rate
