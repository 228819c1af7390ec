"""Runs a scenario in one process as fast as it can be run, for sweeps.

There are three engines, from the fastest to the most general. All use the protocol classes
that node processes use, and the tests hold all three to the same trace.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from macstack.channel.account import Account
from macstack.channel.channel import NO_ARRIVAL, Channel
from macstack.channel.injector import Injector
from macstack.channel.watcher import Watcher
from macstack.lab.scenario import Scenario, arrivals_of, faults_of, network_of, slots_of
from macstack.mac.node import Node
from macstack.mac.protocol import Oracle, Schedule
from macstack.mac.registry import find_protocol
from macstack.runtime.resident import Resident
from macstack.wire.feedback import COLLISION, IDLE, LAST, SUCCESS, Feedback

SAMPLES = 32  # of the backlog, evenly spread over the run


@dataclass(slots=True)
class Outcome:
    accounts: list[Account]
    collisions: int = 0
    backlog: list[int] = field(default_factory=list)


def simulate(scenario: Scenario, watcher: Watcher | None = None) -> Outcome:
    protocol, kinds = find_protocol(scenario.protocol), {f.kind for f in faults_of(scenario)}
    outcome = Outcome([Account(scenario.queue) for _ in range(scenario.nodes)])
    if issubclass(protocol, Schedule) and not kinds and not scenario.first_slot:
        engine = _shared_schedule
    elif issubclass(protocol, Oracle) or kinds - {"mishear", "erase", "jam"} or scenario.first_slot:
        engine = _whole_nodes
    else:
        engine = _separate_protocols
    slots = slots_of(scenario)
    stretches = (range(slots * n // SAMPLES, slots * (n + 1) // SAMPLES) for n in range(SAMPLES))
    for _ in engine(scenario, stretches, outcome, watcher):
        outcome.backlog.append(sum([len(account.queue) for account in outcome.accounts]))
    return outcome


def _shared_schedule(
    scenario: Scenario, stretches: Iterable[range], outcome: Outcome, watcher: Watcher | None
) -> Iterator[None]:
    """On a clean channel all nodes hear the same, so one schedule stands for them all."""
    schedule = find_protocol(scenario.protocol)(1, scenario.nodes, scenario.seed)
    assert isinstance(schedule, Schedule)
    accounts, arrivals = outcome.accounts, arrivals_of(scenario)
    if isinstance(schedule, Oracle):
        schedule.queues = [account.queue for account in accounts]
    last = LAST if schedule.hears_last else SUCCESS
    due, node = next(arrivals, NO_ARRIVAL)
    for stretch in stretches:
        for slot in stretch:
            owner, feedback = schedule.owner(slot), IDLE
            if owner and (account := accounts[owner - 1]).queue:
                account.depart(slot)
                feedback = SUCCESS if account.queue else last
            while due <= slot:
                accounts[node - 1].arrive(slot)
                due, node = next(arrivals, NO_ARRIVAL)
            schedule.hear(slot, feedback)
            if watcher:
                watcher.on_slot(slot, feedback, owner if feedback else 0)
        yield


def _separate_protocols(
    scenario: Scenario, stretches: Iterable[range], outcome: Outcome, watcher: Watcher | None
) -> Iterator[None]:
    """A protocol object a node, under the faults that change only the feedback."""
    protocol, accounts = find_protocol(scenario.protocol), outcome.accounts
    nodes = [protocol(k, scenario.nodes, scenario.seed) for k in range(1, scenario.nodes + 1)]
    queues = [(node, account.queue) for node, account in zip(nodes, accounts, strict=True)]
    injector = Injector(faults_of(scenario), scenario.nodes, scenario.seed)
    arrivals = arrivals_of(scenario)
    due, arriving = next(arrivals, NO_ARRIVAL)
    for stretch in stretches:
        for slot in stretch:
            strikes = injector.strikes(slot)
            senders = [
                node.node for node, queue in queues if queue and node.sends(slot, len(queue))
            ]
            feedback, sender = strikes.feedback(senders), 0
            for k in senders:
                nodes[k - 1].tried(feedback is SUCCESS)
            if feedback is SUCCESS:
                account = accounts[(sender := senders[0]) - 1]
                account.depart(slot)
                feedback = LAST if protocol.hears_last and not account.queue else SUCCESS
            outcome.collisions += feedback is COLLISION
            for node in nodes:
                misheard = node.node in strikes.misheard
                node.hear(slot, strikes.heard_by(node.node, feedback) if misheard else feedback)
            while due <= slot:
                accounts[arriving - 1].arrive(slot)
                due, arriving = next(arrivals, NO_ARRIVAL)
            if watcher:
                watcher.on_slot(slot, feedback, sender)
        yield


def _whole_nodes(
    scenario: Scenario, stretches: Iterable[range], outcome: Outcome, watcher: Watcher | None
) -> Iterator[None]:
    """The real channel and node state machines, on the `memory` link."""
    channel = Channel(network_of(scenario), arrivals_of(scenario), faults_of(scenario))
    residents = house(channel, scenario.protocol, channel.peers)
    channel.watchers += [watcher] if watcher else []
    outcome.accounts = [peer.account for peer in channel.peers.values()]
    for stretch in stretches:
        for _ in stretch:
            for peer in channel.open_slot():
                residents[peer.id].call(peer.request)
            channel.close_slot()
        outcome.collisions = channel.tally[COLLISION]
        yield


def house(channel: Channel, name: str, ids: Iterable[int]) -> dict[int, Resident]:
    """Put these nodes on the `memory` link."""
    nodes, protocol = [Node(id, protocol=name) for id in ids], find_protocol(name)
    if issubclass(protocol, Oracle):
        oracle = protocol(1, channel.network.nodes, channel.network.seed)
        oracle.queues = [peer.account.queue for peer in channel.peers.values()]
        channel.watchers.append(_Informant(oracle))
        for node in nodes:
            node.protocol_class = oracle.follower()
    return {node.id: Resident(channel, node) for node in nodes}


class _Informant(Watcher):
    def __init__(self, oracle: Oracle) -> None:
        self._oracle = oracle

    def on_slot(self, slot: int, feedback: Feedback, sender: int) -> None:
        self._oracle.hear(slot, feedback)
