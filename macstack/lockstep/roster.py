"""The nodes' sessions with a channel that has a link to each, and who may join."""

import secrets

from macstack.lockstep.frames import FLAG_APPLICATION, Hello, Reason
from macstack.sim.channel import Roster
from macstack.sim.network import Network
from macstack.text import printable


class SessionRoster(Roster):
    def __init__(self, network: Network) -> None:
        super().__init__(network)
        self.hellos: dict[int, Hello] = {}  # each node's latest
        self.sessions = dict.fromkeys(network.ids, 0)
        self.answering: set[int] = set()  # they have answered a beacon in this session

    def is_new_session(self, node: int, hello: Hello) -> bool:
        """A node that has forgotten its session has rebooted.

        A Hello that crossed the Welcome does not know the session either. It is told apart by
        coming before the node's first answer, on the same link.
        """
        session = self.sessions[node]
        if not session:
            return True
        crossed_welcome = node in self.linked and node not in self.answering
        return hello.session != session and not crossed_welcome

    def start_session(self, node: int) -> None:
        self.sessions[node] = secrets.randbits(32) or 1
        self.answering.discard(node)
        self.changes += 1

    def note_hello(self, node: int, hello: Hello) -> None:
        self.hellos[node] = hello
        if hello.flags & FLAG_APPLICATION:
            self.applications.add(node)
        else:
            self.applications.discard(node)

    def note_answer(self, node: int) -> None:
        self.answering.add(node)


def objection(hello: Hello, network: Network, attached_as: int = 0) -> tuple[Reason, str] | None:
    """Why this network cannot take this node, if there is a reason."""
    node = hello.node or attached_as
    nodes = network.nodes
    if attached_as and node != attached_as:
        return Reason.ID, f"it is node {node}, but was attached as node {attached_as}"
    if not node:
        return Reason.ID, "it has no id of its own; give it one with --attach ID=PORT"
    if node > nodes:
        return Reason.ID, f"there is no node {node} in a network of {nodes}"
    if hello.nodes not in (0, nodes):
        return Reason.SIZE, f"it expects {hello.nodes} nodes, and the network has {nodes}"
    if hello.max_nodes < nodes:
        return Reason.SIZE, f"it is built for {hello.max_nodes} nodes, and the network has {nodes}"
    if hello.max_payload < network.payload:
        limit = f"it is built for payloads of {hello.max_payload} bytes"
        return Reason.SIZE, f"{limit}, and the network's have {network.payload}"
    if hello.protocols and network.protocol.encode() not in hello.protocols.split(b","):
        known = printable(hello.protocols[:80])
        text = f"it runs {known}, and the network runs {network.protocol}"
        if network.protocol == "cima-group":
            text += "; build a C node with MACSTACK_CIMA_GROUP=1"
        return Reason.PROTOCOL, text
    return None
