"""Runs a scenario in one process as fast as it can be run, for sweeps.

The engines go from the fastest to the most general. All use the protocol classes that node
processes use, and the tests hold all of them to the same trace.
"""

from bisect import bisect_left, insort
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain

from macstack.lockstep.in_process import start_in_process
from macstack.lockstep.link_channel import LinkChannel
from macstack.lockstep.receiver import Receiver, referee_for
from macstack.protocols.base import COLLISION, IDLE, LAST, SUCCESS, Protocol, Schedule
from macstack.protocols.group import CimaGroup
from macstack.protocols.oracles import Oracle
from macstack.protocols.registry import BUILT_IN, find_protocol, form_for_medium
from macstack.scenario.derived import Overtime, arrivals_of, faults_of, network_of, slots_of
from macstack.scenario.scenario import Scenario
from macstack.scenario.settings import recorded_of
from macstack.sim.account import Account
from macstack.sim.fault_schedule import NO_FAULTS, FaultSchedule
from macstack.sim.traffic import NO_ARRIVAL
from macstack.sim.watcher import Watcher

SAMPLES = 32  # of the backlog, evenly spread over the slots in which packets arrive
_FAULTS_WITHOUT_FRAMES = {"mishear", "erase", "loss", "jam", "reboot"}
_PROMISES = ("quiet", "quiet_after_success", "hurdles")


@dataclass(slots=True)
class Outcome:
    accounts: list[Account]
    slots: int = 0
    collisions: int = 0  # the slots with `e`; where collisions are hidden, those that really were
    backlog: list[int] = field(default_factory=list)
    sampled_slots: int = 0  # how many slots the samples of the backlog cover
    # These two are only for a run on a link.
    seconds: float = 0
    delays_us: Counter[int] = field(default_factory=Counter)

    @property
    def queued(self) -> int:
        return sum([len(account.queue) for account in self.accounts])


# Runs each stretch of slots in turn, and keeps the outcome up to date.
Engine = Callable[[Scenario, Iterable[range], Outcome, Watcher | None], None]


def simulate(scenario: Scenario, watcher: Watcher | None = None) -> Outcome:
    outcome = Outcome([Account(scenario.queue) for _ in range(scenario.nodes)])
    engine = _choose_engine(scenario)
    engine(scenario, _stretches(scenario, outcome), outcome, watcher)
    return outcome


def _choose_engine(scenario: Scenario) -> Engine:
    """The fastest engine that is sure to give the trace of `run`.

    Only the built-in protocols are known to agree on the owner at all nodes, and to act the
    same whether or not their promises let them sleep.
    """
    protocol = find_protocol(scenario.protocol)
    built_in = scenario.protocol in BUILT_IN
    kinds = {fault.kind for fault in faults_of(scenario)}
    if scenario.first_slot or scenario.offers or kinds - _FAULTS_WITHOUT_FRAMES:
        return _whole_nodes
    if built_in and issubclass(protocol, Schedule) and not kinds:
        return _shared_schedule
    if protocol is CimaGroup and not kinds:
        return _shared_groups
    if issubclass(protocol, Oracle) or (not built_in and _makes_promises(protocol)):
        return _whole_nodes
    return _separate_protocols


def _protocol_of(scenario: Scenario) -> type[Protocol]:
    hides_collisions = network_of(scenario).hides_collisions
    return form_for_medium(scenario.protocol, find_protocol(scenario.protocol), hides_collisions)


def _makes_promises(protocol: type[Protocol]) -> bool:
    return any(getattr(protocol, name) is not getattr(Protocol, name) for name in _PROMISES)


def sampled_slots(scenario: Scenario) -> int:
    """Those in which packets arrive."""
    recorded = recorded_of(scenario)
    return slots_of(scenario) if recorded is None else min(slots_of(scenario), recorded.end)


def _stretches(scenario: Scenario, outcome: Outcome) -> Iterator[range]:
    """The slots of the run. Each stretch has been run by the time that the next is asked for."""
    slots = slots_of(scenario)
    sampled = sampled_slots(scenario)
    for n in range(SAMPLES):
        yield range(sampled * n // SAMPLES, sampled * (n + 1) // SAMPLES)
        outcome.backlog.append(outcome.queued)
    yield range(sampled, slots)
    overtime = Overtime(scenario)
    while more := overtime.more_slots(slots, outcome.queued):
        yield range(slots, slots + more)
        slots += more
    outcome.slots = slots
    outcome.sampled_slots = sampled


def _shared_schedule(
    scenario: Scenario, stretches: Iterable[range], outcome: Outcome, watcher: Watcher | None
) -> None:
    """On a clean channel all nodes hear the same, so one schedule stands for them all."""
    schedule = find_protocol(scenario.protocol)(1, scenario.nodes, scenario.seed)
    assert isinstance(schedule, Schedule)
    accounts = outcome.accounts
    if isinstance(schedule, Oracle):
        schedule.queues = [account.queue for account in accounts]
    last = LAST if schedule.hears_last else SUCCESS
    arrivals = arrivals_of(scenario)
    arrival_slot, arrival_node = next(arrivals, NO_ARRIVAL)
    for slot in chain.from_iterable(stretches):
        owner = schedule.owner(slot)
        feedback = IDLE
        if owner and (account := accounts[owner - 1]).queue:
            account.depart(slot)
            feedback = SUCCESS if account.queue else last
        while arrival_slot <= slot:
            accounts[arrival_node - 1].arrive(slot)
            arrival_slot, arrival_node = next(arrivals, NO_ARRIVAL)
        schedule.hear(slot, feedback)
        if watcher:
            watcher.on_slot(slot, feedback, 0 if feedback is IDLE else owner)


def _shared_groups(
    scenario: Scenario, stretches: Iterable[range], outcome: Outcome, watcher: Watcher | None
) -> None:
    """The same for `cima-group`. A sorted list finds a group's senders without asking each."""
    nodes = scenario.nodes
    protocol = _protocol_of(scenario)(1, nodes, scenario.seed)
    assert isinstance(protocol, CimaGroup)
    accounts = outcome.accounts
    backlogged: list[int] = []  # the nodes that have a packet
    arrivals = arrivals_of(scenario)
    arrival_slot, arrival_node = next(arrivals, NO_ARRIVAL)
    for slot in chain.from_iterable(stretches):
        # Two senders already collide, so only the next two on the ring with a packet matter.
        start = bisect_left(backlogged, protocol.first)
        from_first_on = backlogged[start : start + 2]
        wrapped_around = backlogged[: min(start, 2)]
        next_two = (from_first_on + wrapped_around)[:2]
        senders = [node for node in next_two if protocol.is_member(node)]
        feedback = IDLE
        winner = 0
        if len(senders) > 1:
            feedback = COLLISION
            outcome.collisions += 1
        elif senders:
            winner = senders[0]
            accounts[winner - 1].depart(slot)
            feedback = SUCCESS if accounts[winner - 1].queue else LAST
            if feedback is LAST:
                del backlogged[bisect_left(backlogged, winner)]
        while arrival_slot <= slot:
            if not accounts[arrival_node - 1].queue:
                insort(backlogged, arrival_node)
            accounts[arrival_node - 1].arrive(slot)
            arrival_slot, arrival_node = next(arrivals, NO_ARRIVAL)
        protocol.hear(slot, feedback)
        if watcher:
            watcher.on_slot(slot, feedback, winner)


def _separate_protocols(
    scenario: Scenario, stretches: Iterable[range], outcome: Outcome, watcher: Watcher | None
) -> None:
    """A protocol object a node, under the faults that need no frames to act on."""
    network = network_of(scenario)
    protocol = _protocol_of(scenario)
    accounts = outcome.accounts
    queues = [account.queue for account in accounts]
    nodes = [protocol(id, network.nodes, network.seed) for id in network.ids]
    schedule = FaultSchedule(faults_of(scenario), network.nodes, network.seed)
    receiver = Receiver(network)
    referee = referee_for(network)
    arrivals = arrivals_of(scenario)
    arrival_slot, arrival_node = next(arrivals, NO_ARRIVAL)
    for slot in chain.from_iterable(stretches):
        faults = schedule.faults_in(slot)
        for id in faults.rebooted:
            accounts[id - 1].reset("reboot")
            nodes[id - 1] = protocol(id, network.nodes, network.seed)
        senders = [
            node.node
            for node, queue in zip(nodes, queues, strict=True)
            if queue and node.sends(slot, len(queue))
        ]
        heard = receiver.hears(senders, faults)
        is_destroyed = faults is not NO_FAULTS and faults.destroys(senders)
        feedback = IDLE
        winner = 0
        if len(heard) > 1 or is_destroyed or referee.collisions_to_declare:
            feedback = COLLISION
        elif heard:
            (winner,) = heard
            accounts[winner - 1].depart(slot)
            feedback = SUCCESS if queues[winner - 1] else LAST
        if network.hides_collisions:
            outcome.collisions += len(senders) > 1
        elif feedback is COLLISION:
            outcome.collisions += 1
        referee.hear(slot, feedback, winner)
        for sender in senders:
            nodes[sender - 1].tried(sender == winner)
        for node in nodes:
            if node.node in faults.misheard:
                node.hear(slot, faults.heard_by(node.node, feedback))
            elif feedback is LAST and not node.hears_last:
                node.hear(slot, SUCCESS)
            else:
                node.hear(slot, feedback)
        while arrival_slot <= slot:
            accounts[arrival_node - 1].arrive(slot)
            arrival_slot, arrival_node = next(arrivals, NO_ARRIVAL)
        if watcher:
            watcher.on_slot(slot, feedback, winner)


def _whole_nodes(
    scenario: Scenario, stretches: Iterable[range], outcome: Outcome, watcher: Watcher | None
) -> None:
    """The real channel and nodes, on the `memory` link."""
    network = network_of(scenario)
    channel = LinkChannel(network, arrivals_of(scenario), faults_of(scenario))
    nodes = start_in_process(channel, find_protocol(scenario.protocol), network.ids)
    if watcher:
        channel.add_watcher(watcher)
    outcome.accounts = list(channel.traffic.accounts.values())
    for _ in chain.from_iterable(stretches):
        for node, frames in channel.open_slot().items():
            nodes[node].request(frames)
        channel.close_slot()
    assert channel.truth
    heard = channel.hub.tally[COLLISION]
    outcome.collisions = channel.truth.collisions if network.hides_collisions else heard
