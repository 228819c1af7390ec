"""From a protocol's name to its class. A node loads only the protocol that it runs."""

from collections.abc import Callable
from functools import cache
from importlib import import_module

from macstack.errors import InputError
from macstack.protocols.base import MAX_NODES, Protocol
from macstack.text import printable

# Each is a module of this package, and its class.
BUILT_IN = {
    "cima": "cima:Cima",
    "cima-paper": "cima:CimaPaper",
    "cima-last": "cima:CimaLast",
    "cima-group": "group:CimaGroup",
    "tdma": "baselines:Tdma",
    "atdma": "baselines:Atdma",
    "backoff": "baselines:Backoff",
    "round-robin": "baselines:RoundRobin",
    "pgd-csma": "oracles:PgdCsma",
    "dcsma": "oracles:Dcsma",
    "central": "oracles:Central",
}
RADIO_FORMS = {
    "cima": "radio:RadioCima",
    "cima-last": "radio:RadioCimaLast",
    "cima-group": "radio:RadioCimaGroup",
}
ORACLES = [name for name, reference in BUILT_IN.items() if reference.startswith("oracles:")]


@cache
def find_protocol(name: str) -> type[Protocol]:
    """The class that the user named. This imports `module:Class`, so it runs that code."""
    if name in BUILT_IN:
        return _load(BUILT_IN[name])
    from macstack.protocols.plugins import load_plugin

    return load_plugin(name, BUILT_IN)


def find_installed(name: str) -> type[Protocol]:
    """The class for a name that came from a link or a file, which may not choose an import."""
    if ":" in name:
        raise InputError(f"protocol {name!r} is not installed; allow it with --protocol")
    return find_protocol(name)


def form_for_medium(name: str, protocol: type[Protocol], hides_collisions: bool) -> type[Protocol]:
    """A protocol without recovery is the same on every medium."""
    return _load(RADIO_FORMS[name]) if hides_collisions and name in RADIO_FORMS else protocol


def referees_copy(name: str, nodes: int, hides_collisions: bool, seed: int = 1) -> Protocol:
    """It follows the turns of all nodes, so it does not matter whose copy it is."""
    return form_for_medium(name, find_protocol(name), hides_collisions)(1, nodes, seed)


def check_is_no_oracle(name: str) -> None:
    """For nodes that are not all in the channel's process."""
    if name in ORACLES:
        from macstack.protocols.oracles import Oracle

        oracle = find_protocol(name)
        assert issubclass(oracle, Oracle)
        raise InputError(f"{name} needs {oracle.needs}; run it with --link memory")


def _load(reference: str) -> type[Protocol]:
    module, _, name = reference.partition(":")
    protocol: type[Protocol] = getattr(import_module(f"{__package__}.{module}"), name)
    return protocol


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
