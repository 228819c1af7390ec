"""Warnings that say why a run's figures are worse than its user would expect."""

from collections import defaultdict

from macstack.lockstep.timing import Timing
from macstack.runner.report import percentile
from macstack.scenario.links import suggest_slot_time
from macstack.sim.hub_channel import HubChannel
from macstack.sim.medium import Medium
from macstack.text import count, duration, name_nodes

TOLERATED_LATE_SHARE = 0.01
USB_LATENCY = (0.012, 0.040)  # seconds; a median round trip in this range points at an adapter


def explain_silent_nodes(medium: Medium, timing: Timing | None) -> list[str]:
    """A line for each reason why nodes delivered nothing, unless they had nothing to deliver."""
    nodes_by_reason = defaultdict(list)
    for node, account in medium.channel.traffic.accounts.items():
        if not account.delivered and (reason := _why_silent(node, medium, timing)):
            nodes_by_reason[reason].append(node)
    return [
        f"{name_nodes(nodes)} delivered nothing: {reason}"
        for reason, nodes in nodes_by_reason.items()
    ]


def _why_silent(node: int, medium: Medium, timing: Timing | None) -> str:
    channel = medium.channel
    account = channel.traffic.accounts[node]
    status = channel.roster.members[node].status
    on_the_link = medium.why_not_heard(node)
    if channel.state(node) == "unseen":
        if isinstance(channel, HubChannel) and not account.arrived:
            return ""  # a hub's line may have ids that nobody uses
        return on_the_link or "never heard from"
    if channel.state(node) == "lost":
        return "lost during the run"
    if not account.arrived:
        return ""
    if isinstance(channel, HubChannel) and (others := channel.unconfirmed_destinations(node)):
        return f"{name_nodes(others)} confirmed none of the packets"
    if channel.late[node]:
        return "the frames came after their slots had ended"
    if on_the_link or channel.damaged[node]:
        return on_the_link or "the frames arrived damaged"
    if channel.collided[node]:
        return "every try ended in a collision"
    if channel.lost[node]:
        return "the hub heard none of the frames"
    if timing and timing.skipped_slots > channel.slot / 2:
        return "the channel skipped most slots"
    if not account.queued:
        return f"every packet was dropped ({', '.join(account.drops)})"
    if status and status.damaged:
        return "the channel's frames arrived there damaged"
    if node in channel.injector.cut_off:
        return "a fault kept the beacons away"
    if isinstance(channel, HubChannel) and node not in channel.with_agent:
        return (
            "it has sent no test packet; a program, a pipe, a TUN node or a sketch without the"
            " test agent takes none"
        )
    return f"no turn came within the run's {count(channel.slot, 'slot')}"


def explain_late_slots(timing: Timing, slots: int) -> list[str]:
    if timing.late_slots <= TOLERATED_LATE_SHARE * slots:
        return []
    causes = []
    needed = timing.slot_time
    if timing.skipped_slots:
        causes.append(f"the channel itself fell behind, and skipped {timing.skipped_slots:,}")
    if timing.late_slots - timing.skipped_slots > timing.skipped_slots / 10:
        cause, trip = _slowest_node(timing)
        needed = max(needed, trip)
        if cause or not causes:
            causes.append(cause or "this machine or a node did not keep up")
    return [
        f"{count(timing.late_slots, 'slot')} of {slots:,} ran late at {duration(timing.slot_time)}:"
        f" {'; '.join(causes)}; try --slot-time {duration(suggest_slot_time(needed))}"
    ]


def _slowest_node(timing: Timing) -> tuple[str, float]:
    """A complaint about the node with the longest round trip, if that exceeds a slot."""
    trips = {node: percentile(times, 99) / 1e6 for node, times in timing.trips.items() if times}
    node = max(trips, key=trips.__getitem__, default=0)
    trip = trips.get(node, 0)
    if trip <= timing.slot_time:
        return "", trip
    complaint = f"node {node}'s round trip is up to {duration(trip)}"
    shortest, longest = USB_LATENCY
    if shortest < percentile(timing.trips[node], 50) / 1e6 < longest:
        complaint += " (USB adapters often hold bytes for 16ms; lower their latency timer)"
    return complaint, trip
