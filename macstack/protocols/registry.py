"""From a protocol's name to its class: built in, an entry point, or `module:Class`."""

import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from inspect import isabstract
from pathlib import Path

from macstack.errors import InputError, MacstackError
from macstack.protocols import baselines, cima, group
from macstack.protocols.base import IDLE, MAX_NODES, Protocol, Schedule
from macstack.protocols.recovery import form_for_medium
from macstack.text import printable, unknown

BUILT_IN: dict[str, type[Protocol]] = {
    "cima": cima.Cima,
    "cima-paper": cima.CimaPaper,
    "cima-last": cima.CimaLast,
    "cima-group": group.CimaGroup,
    "tdma": baselines.Tdma,
    "atdma": baselines.Atdma,
    "backoff": baselines.Backoff,
    "round-robin": baselines.RoundRobin,
}
ORACLES = ("pgd-csma", "dcsma", "central")  # they know more than a node can, so none is deployed


@cache
def find_protocol(name: str) -> type[Protocol]:
    """The class that the user named. This imports `module:Class`, so it runs that code."""
    if name in BUILT_IN:
        return BUILT_IN[name]
    if name in ORACLES:
        from macstack.protocols.oracles import BY_NAME

        return BY_NAME[name]
    found = _load(name)
    if not (isinstance(found, type) and issubclass(found, Protocol)):
        raise InputError(f"protocol {name} is not a subclass of macstack.Protocol")
    if isabstract(found):
        raise InputError(f"protocol {name} lacks {', '.join(found.__abstractmethods__)}()")
    if issubclass(found, Schedule):
        with blaming_protocols():
            _check_owners(name, found)
    return found


def is_built_in(name: str) -> bool:
    return name in BUILT_IN or name in ORACLES


def check_is_no_oracle(name: str) -> None:
    """For nodes that are not all in the channel's process."""
    if name in ORACLES:
        from macstack.protocols.oracles import BY_NAME

        raise InputError(f"{name} needs {BY_NAME[name].needs}; run it with --link memory")


def referees_copy(name: str, nodes: int, hides_collisions: bool, seed: int = 1) -> Protocol:
    """It follows the turns of all nodes, so it does not matter whose copy it is."""
    return form_for_medium(name, find_protocol(name), hides_collisions)(1, nodes, seed)


def _load(name: str) -> object:
    reference = name if ":" in name else _entry_point(name)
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


def find_installed(name: str) -> type[Protocol]:
    """The class for a name that came from a link or a file, which may not choose an import."""
    if ":" in name:
        raise InputError(f"protocol {name!r} is not installed; allow it with --protocol")
    return find_protocol(name)


def _entry_point(name: str) -> str:
    from importlib.metadata import entry_points  # It is slow to import, and seldom needed.

    installed = {entry.name: entry.value for entry in entry_points(group="macstack.protocols")}
    if name in installed:
        return installed[name]
    if "." in name:
        raise InputError(f"name a protocol of your own as module:Class, not {name!r}")
    raise InputError(unknown("protocol", name, [*BUILT_IN, *ORACLES, *installed]))


class ProtocolChoice:
    """The protocol of one node. It is the network's, unless the user insists on `name` or `nodes`.

    In its errors, `host` is what to call whoever sends the beacons.
    """

    def __init__(
        self,
        node: int,
        name: str = "",
        nodes: int = 0,
        seed: int = 1,
        find: Callable[[str], type[Protocol]] = find_protocol,
    ) -> None:
        self.node = node
        self.name = name
        self.nodes = nodes
        self.seed = seed
        self._class = find(name) if name else None
        self.insists_on_name = name
        self.insists_on_nodes = nodes

    def adopt(self, name: str, host: str) -> None:
        if name == self.name:
            return
        if not self.insists_on_name:
            self._class = find_installed(name)
            self.name = name
        elif name:
            raise InputError(f"{host} runs {printable(name)}, and this node {self.name}")

    def start(self, nodes: int, name: str, hides_collisions: bool, host: str) -> Protocol:
        """A new copy, for a network of this size. Without a `name`, the protocol stays the same."""
        if nodes != (self.insists_on_nodes or nodes) or not self.node <= nodes <= MAX_NODES:
            raise InputError(f"node {self.node} does not fit {host}'s {nodes} nodes")
        if name:
            self.adopt(name, host)
        if self._class is None:
            raise InputError(f"{host}'s protocol is not built in; name it with --protocol")
        self.nodes = nodes
        form = form_for_medium(self.name, self._class, hides_collisions)
        return form(self.node, nodes, self.seed)
