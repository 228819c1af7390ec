"""Makes the report of a run from its channel's books."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from macstack.lockstep.timing import Timing
from macstack.runner.backlog import delay_warnings
from macstack.runner.explanations import explain_late_slots, explain_silent_nodes
from macstack.runner.report import NodeReport, Report, millisecond_fields, packet_fields, spread
from macstack.runner.starvation import starvation_warnings
from macstack.runner.virtual_hub import VirtualHub
from macstack.scenario.derived import delay_bound, load_warnings, offered_load, rates_of
from macstack.scenario.scenario import Scenario
from macstack.sim.channel import Channel
from macstack.sim.hub_channel import HubChannel
from macstack.sim.hub_medium import HubMedium
from macstack.sim.medium import Medium


@dataclass(frozen=True, slots=True)
class RunFacts:
    """What the channel does not know of how its run went."""

    timing: Timing | None  # None in lock-step
    seconds: float
    interrupted: bool
    has_other_traffic: bool  # packets were offered or sent, beside the load, rates or arrivals
    capture_missed: int
    errors: Sequence[str]
    warnings: Sequence[str]


def make_report(scenario: Scenario, medium: Medium, facts: RunFacts) -> Report:
    channel = medium.channel
    slots = channel.slot
    timing = facts.timing
    accounts = list(channel.traffic.accounts.values())
    packets = packet_fields(accounts, slots)
    nodes = [_node_report(channel, node, timing) for node in channel.network.ids]

    other_traffic = facts.has_other_traffic or channel.has_application_traffic()
    if other_traffic or scenario.arrivals is not None:
        load = round(packets["arrived"] / max(slots, 1), 9)
    else:
        load = round(sum(rates_of(scenario)), 9)
    overflowed = "full queue" in packets["drops"]

    misses: Counter[str] = Counter()
    if channel.misaddressed:
        misses["no such node"] = channel.misaddressed
    for node in nodes:
        misses.update(node.misses)

    warnings = list(facts.warnings)
    warnings += load_warnings(load if other_traffic else offered_load(scenario, slots))
    if timing:
        warnings += explain_late_slots(timing, slots)
    warnings += medium.warnings()
    if slots:
        warnings += explain_silent_nodes(medium, timing)
    warnings += delay_warnings(scenario, accounts, slots)
    warnings += starvation_warnings(scenario, channel, has_other_traffic=other_traffic)

    idle, successes, collisions, last_packets = channel.hub.tally
    return Report(
        **packets,
        **millisecond_fields(_delays_in_time(channel, channel.network.ids)),
        protocol=scenario.protocol,
        seed=scenario.seed,
        slots=slots,
        slot_time=timing.slot_time if timing else None,
        answer_time=medium.hub.times.answer_time_s if isinstance(medium, HubMedium) else None,
        load=load,
        delay_bound=delay_bound(scenario, load, other_traffic=other_traffic, overflowed=overflowed),
        idle=idle,
        successes=successes + last_packets,
        collisions=collisions,
        collisions_heard_as=channel.network.collisions,
        declared_collisions=channel.hub.referee.declared,
        truth=replace(channel.truth) if channel.truth else None,
        missed=misses.total(),
        misses=dict(misses),
        duplicates=sum(node.duplicates for node in nodes),
        late=channel.late.total(),
        late_slots=timing.late_slots if timing else 0,
        skipped_slots=timing.skipped_slots if timing else 0,
        slots_per_second=slots / facts.seconds if facts.seconds else 0.0,
        virtual_seconds=round(medium.seconds, 6) if isinstance(medium, VirtualHub) else None,
        interrupted=facts.interrupted,
        capture_missed=facts.capture_missed,
        warnings=warnings,
        failures=[*medium.failures, *facts.errors],
        refusals=dict(medium.refusals),
        nodes=nodes,
    )


def _node_report(channel: Channel, node: int, timing: Timing | None) -> NodeReport:
    member = channel.roster.members[node]
    status = member.status
    received, misses = channel.reception(node)
    return NodeReport(
        **packet_fields([channel.traffic.accounts[node]], channel.slot),
        **millisecond_fields(_delays_in_time(channel, [node])),
        id=node,
        link=member.link,
        state=channel.state(node),
        received=received,
        missed=misses.total(),
        misses=dict(misses),
        duplicates=status.duplicates if status else 0,
        damaged=channel.damaged[node] + (status.damaged if status else 0),
        late=channel.late[node],
        late_answers=timing.late_answers[node] if timing else 0,
        beacon_lateness_us=spread(timing.beacon_lateness(node)) if timing else None,
        answer_time_us=spread(timing.answers[node]) if timing else None,
    )


def _delays_in_time(channel: Channel, nodes: Iterable[int]) -> Counter[int]:
    delays: Counter[int] = Counter()
    if isinstance(channel, HubChannel):
        for node in nodes:
            delays.update(channel.stopwatch.delays[node])
    return delays
