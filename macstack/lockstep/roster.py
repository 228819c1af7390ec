"""Who is in the network: each node's link and session, and who may join."""

import secrets
from dataclasses import dataclass

from macstack.lockstep.frames import FLAG_APPLICATION, Hello, Reason
from macstack.sim.agent_frames import Status
from macstack.sim.network import Network
from macstack.text import printable


@dataclass(slots=True)
class Member:
    link: str = ""  # unix, tcp, serial, bus or memory; empty until the node has been heard
    hello: Hello | None = None
    session: int = 0
    status: Status | None = None  # the latest


class Roster:
    def __init__(self, network: Network) -> None:
        self.members = {node: Member() for node in network.ids}
        self.linked: set[int] = set()
        self.lost: set[int] = set()  # their link ended without a Bye
        self.applications: set[int] = set()  # they bring their own traffic
        self.answering: set[int] = set()  # they have answered a beacon in this session
        self.changes = 0  # how often a node has come, gone or restarted

    def is_new_session(self, node: int, hello: Hello) -> bool:
        """A node that has forgotten its session has rebooted.

        A Hello that crossed the Welcome does not know the session either. It is told apart by
        coming before the node's first answer, on the same link.
        """
        session = self.members[node].session
        if not session:
            return True
        crossed_welcome = node in self.linked and node not in self.answering
        return hello.session != session and not crossed_welcome

    def start_session(self, node: int) -> None:
        self.members[node].session = secrets.randbits(32) or 1
        self.answering.discard(node)
        self.changes += 1

    def note_hello(self, node: int, hello: Hello) -> None:
        self.members[node].hello = hello
        if hello.flags & FLAG_APPLICATION:
            self.applications.add(node)
        else:
            self.applications.discard(node)

    def note_link(self, node: int, link: str) -> None:
        self.members[node].link = link

    def note_answer(self, node: int) -> None:
        self.answering.add(node)

    def note_status(self, status: Status) -> None:
        self.members[status.src].status = status

    def connect(self, node: int) -> None:
        if node not in self.linked:
            self.changes += 1
        self.linked.add(node)
        self.lost.discard(node)

    def disconnect(self, node: int, lost: bool) -> None:
        self.changes += 1
        self.linked.discard(node)
        if lost:
            self.lost.add(node)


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
