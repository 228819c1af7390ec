"""The `memory` link: nodes in the channel's own process."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

from macstack.core.machine import Outgoing
from macstack.lockstep import frames as wire
from macstack.lockstep.client import Client
from macstack.lockstep.codec import Frame
from macstack.lockstep.frames import Data, Pass
from macstack.lockstep.link_channel import LinkChannel
from macstack.net.driver import random_boot_id
from macstack.protocols.base import Feedback, Protocol
from macstack.protocols.oracles import Oracle
from macstack.protocols.registry import ProtocolChoice
from macstack.sim.agent_frames import Status
from macstack.sim.watcher import Watcher


class InProcessNode:
    """It gets the same frames as any node, without their encoding, and answers at once."""

    def __init__(self, channel: LinkChannel, client: Client) -> None:
        self.client = client
        self._channel = channel
        hello = client.receive(wire.Invite(wire.NO_TOKEN))
        assert isinstance(hello, wire.Hello)
        client.receive(channel.admit(client.id, hello, "memory", wire.NO_TOKEN))

    def request(self, frames: Sequence[Frame]) -> None:
        for frame in frames:
            answer = self.client.receive(frame)
            if type(answer) is Pass or type(answer) is Data:
                self._channel.receive(answer)
            elif type(answer) is Status:
                self._channel.take_status(answer)

    def prepare(self, frames: Sequence[Frame]) -> Callable[[], None]:
        return partial(self.request, frames)

    def send(self, packet: Outgoing) -> None:
        """Queue an application's packet."""
        if wake := self.client.send(packet):
            self._channel.receive(wake)


def start_in_process(
    channel: LinkChannel, protocol: type[Protocol], ids: Iterable[int]
) -> dict[int, InProcessNode]:
    if issubclass(protocol, Oracle):
        oracle = protocol(1, channel.network.nodes, channel.network.seed)
        oracle.queues = [account.queue for account in channel.traffic.accounts.values()]
        channel.add_watcher(_OracleFeed(oracle))
        protocol = oracle.follower()
    name = channel.network.protocol
    clients = [
        Client(ProtocolChoice(id, name, find=lambda _: protocol), random_boot_id()) for id in ids
    ]
    return {client.id: InProcessNode(channel, client) for client in clients}


class _OracleFeed(Watcher):
    def __init__(self, oracle: Oracle) -> None:
        self._oracle = oracle

    def on_slot(self, slot: int, feedback: Feedback, sender: int) -> None:
        self._oracle.hear(slot, feedback)
