"""Gives the settings that a program passes the types that files and flags give them."""

import os
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any

from macstack.sim.faults import split_faults


def convert(key: str, value: Any) -> Any:
    """The value as a plain Python one. Raises TypeError with what the setting must be."""
    if value is None and key in _OPTIONAL:
        return None
    if key in _CONVERTERS:
        return _CONVERTERS[key](value)
    return value


def _whole(value: Any) -> int:
    is_whole = isinstance(value, Real) and value % 1 == 0
    if not is_whole:
        raise TypeError("a whole number")
    return int(value)


def _number(value: Any) -> float:
    if isinstance(value, int):
        return value
    if not isinstance(value, Real):
        raise TypeError("a number")
    return float(value)


def _boolean(value: Any) -> bool:
    if value not in (True, False, None):
        raise TypeError("True or False")
    return bool(value)


def _name(value: Any) -> str:
    if not isinstance(value, str):
        raise TypeError("a name in quotes")
    return value


def _path(value: Any) -> str:
    if not isinstance(value, str | os.PathLike):
        raise TypeError("a path")
    return os.fsdecode(value)


def _list_of(convert_item: Callable[[Any], Any], description: str) -> Callable[[Any], Any]:
    def convert_list(value: Any) -> Any:
        if isinstance(value, str | bytes | Mapping) or not isinstance(value, Iterable):
            raise TypeError(description)
        try:
            items = [convert_item(item) for item in value]
        except TypeError:
            raise TypeError(description) from None
        return tuple(items) if isinstance(value, tuple) else items

    return convert_list


def _by_node(convert_item: Callable[[Any], str], description: str) -> Callable[[Any], Any]:
    def convert_table(value: Any) -> dict[int, str]:
        if not isinstance(value, Mapping):
            raise TypeError(description)
        try:
            return {_whole(node): convert_item(item) for node, item in value.items()}
        except TypeError:
            raise TypeError(description) from None

    return convert_table


def _faults(value: Any) -> Any:
    """Each item of the result is one fault, however they were joined."""
    texts = _list_of(_name, 'a list such as ["erase:rate=0.05"]')(value)
    faults = [fault for text in texts for fault in split_faults(text)]
    return tuple(faults) if isinstance(texts, tuple) else faults


_OPTIONAL = ("slots", "load", "rates", "arrivals", "burst", "noise", "mtu", "collisions")

# Times are left out, since parsing them already names whatever is wrong.
_CONVERTERS: dict[str, Callable[[Any], Any]] = {
    "nodes": _whole,
    "slots": _whole,
    "seed": _whole,
    "protocol": _name,
    "load": _number,
    "rates": _list_of(_number, "a list of numbers"),
    "arrivals": _path,
    "burst": _number,
    "payload": _whole,
    "queue": _whole,
    "link": _name,
    "faults": _faults,
    "firmware": _by_node(_path, 'a dict such as {2: "host"}'),
    "attach": _by_node(_path, 'a dict such as {2: "/dev/ttyACM0"}'),
    "baud": _whole,
    "noise": _number,
    "echo": _boolean,
    "virtual_time": _boolean,
    "first_slot": _whole,
    "first_seq": _whole,
    "network": _whole,
    "mtu": _whole,
    "collisions": _name,
    "air_rate": _whole,
    "frame_limit": _whole,
    "pair_loss": _list_of(_name, 'a list such as ["1-3=0.5"]'),
    "offers": _list_of(_name, 'a list such as ["node=2,slot=100,packets=5"]'),
}
