"""The node and the hub of wire 1, with no channel around them."""

from hypothesis import given
from hypothesis import strategies as st

from macstack.core.machine import Outgoing
from macstack.lockstep.node import Inbox, Node, Outbox
from macstack.lockstep.receiver import Hub, HubSettings
from macstack.protocols.base import COLLISION
from macstack.protocols.bounds import Bounds
from macstack.protocols.cima import Cima
from tests.algorithm_one import literal_trace


class Network:
    def __init__(self, size):
        self.hub = Hub(HubSettings(size, protocol=1, mode=2, mtu=100, guard=0))
        self.received = []
        self.nodes = [self.new_node(id) for id in range(1, size + 1)]

    def new_node(self, id):
        inbox = Inbox(lambda packet: self.received.append(packet.payload))
        return Node(id, lambda beacon: Cima(id, beacon.nodes, 0), Outbox(boot=id), inbox)

    def step(self, deaf=()):
        beacon = self.hub.beacon(self.hub.latest_ack)
        for sender in self.nodes:
            if sender.id not in deaf and (data := sender.hear_beacon(beacon)):
                self.hub.hear(data)
                for node in self.nodes:
                    node.hear_data(data)
        return self.hub.close_slot()


@given(st.lists(st.tuples(st.integers(0, 60), st.integers(1, 4)), min_size=20, max_size=80))
def test_nodes_and_a_hub_are_algorithm_one(arrivals):
    network, trace = Network(4), []
    for slot in range(200):
        outcome = network.step()
        trace.append((slot, outcome.feedback.symbol, outcome.packet and outcome.packet.src))
        for number, (when, node) in enumerate(arrivals):
            if when == slot:
                network.nodes[node - 1].outbox.packets.append(
                    Outgoing(node % 4 + 1, bytes([number]))
                )
    assert trace == literal_trace(4, arrivals, 200)
    assert sorted(network.received) == [bytes([number]) for number in range(len(arrivals))]


def test_a_packet_whose_acknowledgement_is_missed_comes_again_and_is_delivered_once():
    network = Network(2)
    network.nodes[0].outbox.packets.append(Outgoing(2, b"one"))
    network.nodes[1].outbox.packets.append(Outgoing(1, b"two"))
    outcomes = [network.step(), network.step(deaf={1}), *(network.step() for _ in range(4))]
    assert [outcome.is_duplicate for outcome in outcomes if outcome.packet] == [False, False, True]
    assert network.received == [b"one", b"two"]


def test_a_frame_of_another_slot_is_noise():
    network = Network(1)
    network.nodes[0].outbox.packets.append(Outgoing(1, b""))
    network.hub.hear(network.step().packet)
    assert network.hub.close_slot().feedback is COLLISION


def test_a_node_on_a_shared_medium_knows_whose_packets_it_has_missed():
    network = Network(2)
    one, two = network.nodes
    one.outbox.packets += [Outgoing(2, b"")] * 3
    hear, two.hear_data = two.hear_data, lambda data: data.seq == 1 or hear(data)
    for _ in range(8):
        network.step()
    assert (len(network.received), two.inbox.senders_with_gaps, one.inbox.senders_with_gaps) == (
        2,
        {1},
        set(),
    )


@given(st.lists(st.integers(0, 5), min_size=1, max_size=9), st.lists(st.booleans()))
def test_bounds_are_a_plain_list(plain, successes):
    bounds = Bounds(plain)
    for success in successes:
        owner = plain.index(max(plain)) + 1
        assert bounds.owner() == owner
        kept = max(plain) if success else 1
        plain = [kept if node == owner else bound + 1 for node, bound in enumerate(plain, 1)]
        if success:
            bounds.raise_others_and_keep_owner()
        else:
            bounds.raise_others_and_reset_owner()
        assert bounds.as_list() == plain
