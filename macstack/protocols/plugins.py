"""A user's own protocol, from an entry point or `module:Class`: loading it, and blaming it."""

import sys
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from inspect import isabstract
from pathlib import Path

from macstack.errors import InputError, MacstackError
from macstack.protocols.base import IDLE, Protocol, Schedule
from macstack.text import unknown


def load_plugin(name: str, built_in: Iterable[str]) -> type[Protocol]:
    """The names that are `built_in` serve as suggestions."""
    found = _import(name, name if ":" in name else _entry_point(name, built_in))
    if not (isinstance(found, type) and issubclass(found, Protocol)):
        raise InputError(f"protocol {name} is not a subclass of macstack.Protocol")
    if isabstract(found):
        raise InputError(f"protocol {name} lacks {', '.join(found.__abstractmethods__)}()")
    if issubclass(found, Schedule):
        with blaming_protocols():
            _check_owners(name, found)
    return found


def _import(name: str, reference: str) -> object:
    module, _, attribute = reference.partition(":")
    working_folder = str(Path.cwd())
    if working_folder not in sys.path:
        sys.path.append(working_folder)
    try:
        return getattr(import_module(module), attribute)
    except Exception as error:  # Importing the user's module can raise anything.
        raise InputError(f"cannot load protocol {name}: {type(error).__name__}: {error}") from error


def _check_owners(name: str, schedule_class: type[Schedule]) -> None:
    """Try two rounds, since counting nodes from 0 would only show as a node that starves."""
    node = 1
    nodes = 4
    seed = 1
    schedule = schedule_class(node, nodes, seed)
    for slot in range(2 * nodes):
        owner = schedule.owner(slot)
        if owner not in range(1, nodes + 1):
            problem = f"owner() gave {owner!r}, and nodes count from 1 to N"
            raise InputError(f"protocol {name}: {problem}")
        schedule.hear(slot, IDLE)


@contextmanager
def blaming_protocols() -> Iterator[None]:
    """Turn a crash in a user's protocol into one line that says where."""
    try:
        yield
    except Exception as error:
        place = _place_in_users_protocol(error)
        if place is None:
            raise
        raise MacstackError(f"{place}: {type(error).__name__}: {error}") from error


def _place_in_users_protocol(error: Exception) -> str | None:
    """The innermost line of the traceback that is in a protocol from outside macstack."""
    frames = list(traceback.walk_tb(error.__traceback__))
    for frame, line in reversed(frames):
        is_in_protocol = isinstance(frame.f_locals.get("self"), Protocol)
        if is_in_protocol and not frame.f_globals["__name__"].startswith("macstack."):
            return f"{frame.f_code.co_filename}, line {line}"
    return None


def _entry_point(name: str, built_in: Iterable[str]) -> str:
    from importlib.metadata import entry_points  # It is slow to import, and seldom needed.

    installed = {entry.name: entry.value for entry in entry_points(group="macstack.protocols")}
    if name in installed:
        return installed[name]
    if "." in name:
        raise InputError(f"name a protocol of your own as module:Class, not {name!r}")
    raise InputError(unknown("protocol", name, [*built_in, *installed]))
