"""The warning that light nodes wait ever longer beside busy ones.

Under CIMA, the bound of a node that always has a packet never stops growing. Any other node gets
its turn only once its own bound has caught up. Beside two such nodes, each wait doubles.
"""

import math

from macstack.protocols.group import CimaGroup
from macstack.protocols.registry import find_protocol
from macstack.scenario.derived import faults_of, offered_load, rates_of
from macstack.scenario.links import is_shared
from macstack.scenario.scenario import Scenario
from macstack.sim.channel import Channel
from macstack.sim.traffic import WaitRecord
from macstack.text import name_nodes

LIGHT_SHARE = 1 / 3  # A light node has at most this share of the busiest node's traffic.
LEAST_RISES = 3  # where faults or collisions could also explain one long wait

# A wait is long from this many packets on, and this many more for each node of the network. If the
# load is not known to be too high, that is well over CIMA's cycle at load 0.95, 20 slots a node.
LONG_WAIT = 400
LONG_WAIT_A_NODE = 100
LONG_WAIT_IN_OVERLOAD = 100
LONG_WAIT_A_NODE_IN_OVERLOAD = 4

# A recording can overload the channel for a time, though its mean load is low. Its bursts make long
# waits too, but a wait that keeps doubling comes to span at least this share of the run's packets.
LONG_SHARE_OF_RECORDING = 1 / 4


def starvation_warnings(
    scenario: Scenario, channel: Channel, *, has_other_traffic: bool
) -> list[str]:
    if issubclass(find_protocol(scenario.protocol), CimaGroup):
        return []  # Its turns have a limit.
    is_generated = scenario.arrivals is None and not has_other_traffic
    long_wait = _long_wait(scenario, channel, has_other_traffic)
    light = _light_nodes(scenario, channel, is_generated)
    starved = {}
    for node in light:
        record = _record_at_the_end(scenario, channel, node)
        is_explained = _was_disturbed(channel, node) and record.rises < LEAST_RISES
        if record.longest >= long_wait and not is_explained:
            starved[node] = record.longest
    if not starved:
        return []
    busy = set(channel.network.ids) - light
    return [
        f"the waits of {name_nodes(starved)} keep growing beside the busy {name_nodes(busy)}:"
        f" up to {max(starved.values()):,} packets went first; --protocol cima-group limits"
        " every turn"
    ]


def _long_wait(scenario: Scenario, channel: Channel, has_other_traffic: bool) -> float:
    """The least wait that counts as starvation in this run."""
    at_unknown_load = LONG_WAIT + LONG_WAIT_A_NODE * scenario.nodes
    if has_other_traffic:
        return at_unknown_load
    if _is_overloaded(scenario, channel):
        return LONG_WAIT_IN_OVERLOAD + LONG_WAIT_A_NODE_IN_OVERLOAD * scenario.nodes
    if scenario.arrivals is None:
        return math.inf  # The channel can carry this load, so even long waits level off.
    delivered = sum(account.delivered for account in channel.traffic.accounts.values())
    return max(at_unknown_load, LONG_SHARE_OF_RECORDING * delivered)


def _is_overloaded(scenario: Scenario, channel: Channel) -> bool:
    """Faults that keep coming take a share of the slots for good. A single fault does not."""
    capacity = 1.0
    if channel.slot and any(fault.rate for fault in faults_of(scenario)):
        _, _, collisions, _ = channel.hub.tally
        capacity -= collisions / channel.slot
    return offered_load(scenario, channel.slot) >= capacity


def _light_nodes(scenario: Scenario, channel: Channel, is_generated: bool) -> set[int]:
    """Rates are better than counts, which chance can set far apart."""
    traffic: dict[int, float]
    if is_generated:
        traffic = dict(enumerate(rates_of(scenario), 1))
    else:
        traffic = {node: account.arrived for node, account in channel.traffic.accounts.items()}
    limit = LIGHT_SHARE * max(traffic.values())
    return {node for node, amount in traffic.items() if amount <= limit}


def _record_at_the_end(scenario: Scenario, channel: Channel, node: int) -> WaitRecord:
    """It includes the wait of a packet that is still queued."""
    waits = channel.traffic.waits
    account = channel.traffic.accounts[node]
    record = waits.records[node]
    if not account.queued or not channel.is_present(node):
        return record
    if account.queue:
        return record.after(min(waits.current(node), channel.slot - account.queue[0]))
    if is_shared(scenario):
        return record  # Only on a link of its own does an application say when its wait begins.
    return record.after(waits.current(node))


def _was_disturbed(channel: Channel, node: int) -> bool:
    return bool(channel.collided[node] or channel.late[node]) or node in channel.injector.cut_off
