"""Finds the device on its port, or says why it cannot be checked."""

from typing import NamedTuple, TypeVar

from macstack.core import frames as v2
from macstack.core.frames import FLAG_TEST, protocol_code
from macstack.errors import MacstackError
from macstack.lockstep import frames as v1
from macstack.lockstep.codec import Frame, encode
from macstack.sim.agent_frames import Query, Status
from macstack.testing.v2 import comparison
from macstack.testing.v2.port import Port, Subject

T = TypeVar("T")

CALLS = 4
WAIT = 0.4  # seconds for each of the questions that a device need not answer
PROBE_WAIT = 0.2  # seconds
LONGEST_EXCHANGE = 160  # bytes: an Announce, an Invite and a Hello
LONGEST_ANSWER_TIME = 0xFFFF
_INVITE = v1.Invite(v1.NO_TOKEN)


class Joined(NamedTuple):
    max_payload: int
    was_on_hub: bool  # so it may have heard any number of beacons, and any sender


async def join(port: Port, subject: Subject) -> Joined:
    # A node confirms nothing before its first Announce.
    sender = 2 if subject.node == 1 else 1
    probe = v2.Data(0, 0, FLAG_TEST, sender, subject.node, 0, 0, bytes(4), subject.network)
    ack = await _ask(port, v2.Ack, [probe], PROBE_WAIT)

    here = await _call(port, subject)
    if problem := _problem_of(here, subject):
        raise MacstackError(problem)
    if not await _ask(port, Status, [Query(subject.node)], comparison.PATIENCE):
        raise MacstackError("it does not answer Query: is it built without the test agent?")
    return Joined(here.max_payload, was_on_hub=ack is not None)


async def _ask(port: Port, kind: type[T], frames: list[Frame], wait: float = WAIT) -> T | None:
    """The first answer of that kind, among the next few frames."""
    port.write(encode(frames))
    for _ in range(2 * CALLS):
        frame = await port.receive(wait + port.link.airtime(LONGEST_EXCHANGE))
        if frame is None or isinstance(frame, kind):
            return frame
    return None


def _announce(subject: Subject, slot: int, called: int) -> v2.Announce:
    return v2.Announce(
        slot=slot,
        nodes=subject.nodes,
        protocol=protocol_code(subject.protocol),
        mtu=v2.DEFAULT_MTU,
        guard=0,
        answer_time=LONGEST_ANSWER_TIME,
        called=called,
        network=subject.network,
    )


async def _call(port: Port, subject: Subject) -> v2.Here:
    """A call for new nodes finds a device with any id. After a leap of the slot, it is new."""
    for attempt in range(CALLS):
        slot = 1000 * attempt
        nobody = _announce(subject, slot + 500, called=0)
        call = _announce(subject, slot, v2.NEW_NODES)
        if here := await _ask(port, v2.Here, [nobody, call]):
            return here
        if await _ask(port, v1.Hello, [nobody, _INVITE]):
            raise MacstackError("it speaks only wire version 1: update it, or leave out --wire 2")
    own_call = _announce(subject, 0, subject.node)
    if here := await _ask(port, v2.Here, [own_call], comparison.PATIENCE):
        return here
    raise MacstackError(await _why_no_here(port, subject))


async def _why_no_here(port: Port, subject: Subject) -> str:
    if port.damaged:
        return f"expected Here, but it {port.link.why_no_frames()}"
    status = await _ask(port, Status, [Query(subject.node)])
    hello = await _ask(port, v1.Hello, [_INVITE, _INVITE])
    if status or hello:
        return f"it runs, but answers no call of network {subject.network}: set --network"
    return (
        f"it sends nothing: check its power, its firmware, the baud rate ({subject.baud})"
        f" and its network id ({subject.network})"
    )


def _problem_of(here: v2.Here, subject: Subject) -> str:
    if here.src == 0:
        return f"it has no id, and version 2 needs one built in: use -D NODE_ID={subject.node}"
    if here.src != subject.node:
        return f"its id is {here.src}, and not {subject.node}: give --id {here.src}"
    if here.refusal == v1.Reason.SIZE:
        return f"it is built for fewer than {subject.nodes} nodes: lower --nodes"
    if here.refusal == v1.Reason.PROTOCOL:
        return f"it is built without {subject.protocol}: choose another --protocol"
    if here.refusal:
        return f"it cannot take part, and gives the refusal {here.refusal}"
    return ""
