"""The channel and node state machines, joined by hand and with no event loop."""

from macstack.lockstep.in_process import start_in_process
from macstack.lockstep.link_channel import LinkChannel
from macstack.protocols.base import COLLISION
from macstack.protocols.registry import find_protocol
from macstack.sim.faults import parse_fault
from macstack.sim.network import Network
from tests.support import Rows


class Rig:
    def __init__(self, nodes, arrivals=(), faults=(), protocol="cima", queue=1000, **settings):
        network = Network(nodes, protocol, settings.pop("seed", 1), 16, queue, **settings)
        self.channel = LinkChannel(network, iter(arrivals), map(parse_fault, faults))
        self.accounts = self.channel.traffic.accounts
        self.nodes = start_in_process(self.channel, find_protocol(protocol), network.ids)
        self.channel.add_watcher(rows := Rows())
        self.trace = rows.rows
        self.calls = 0

    def step(self, slots=1, sleep=True):
        channel = self.channel
        for _ in range(slots):
            if not sleep:
                for node in self.nodes:
                    channel.wakes.wake_now(node)
            for node, frames in channel.open_slot().items():
                self.calls += 1
                self.nodes[node].request(frames)
            assert not channel.waiting
            channel.close_slot()
        return self

    @property
    def collisions(self):
        return self.channel.hub.tally[COLLISION]

    def queues(self):
        return [len(account.queue) for account in self.accounts.values()]
