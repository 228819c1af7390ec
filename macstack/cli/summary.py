"""A report as text for people."""

from collections.abc import Sequence

from macstack.cli.tables import table
from macstack.runner.report import NodeReport, Packets, Report, Spread
from macstack.text import count, duration, name_nodes, printable

MAX_ROWS = 64
MAX_FAILURES = 5
MISSES = {
    "absent": "the destination was not there",
    "too large": "too large for the destination, which is built for smaller payloads",
    "backlog full": "too many were waiting for the destination already",
    "buffer full": "the destination's program was not reading, and its buffer was full",
    "restarted": "the destination restarted before it took them",
    "still waiting": "the destination had not taken them by the end",
    "not heard": "the destination did not hear them on the bus, or lost count in a restart",
    "unconfirmed": "the destination did not answer when it was asked for its count",
    "no such node": "they were addressed to a node that the network does not have",
}


def summary(report: Report) -> str:
    lines = [_heading(report), "", _packets_table(report), ""]
    if len(report.nodes) > MAX_ROWS:
        lines.append(f"The first {MAX_ROWS} nodes are shown; --json has all.")
    if report.slot_time:
        lines += [_timing_table(report), ""]
    if report.mean_delay_ms is not None:
        lines += [_milliseconds_table(report), ""]
    lines.append(_slots(report))
    lines += _unheard(report)
    lines.append(_undelivered(report))
    lines += _misses(report)
    if report.delay_bound and report.mean_delay:
        lines.append(
            f"Mean delay {report.mean_delay:.2f} slots; Theorem 2 bounds it by"
            f" {report.delay_bound:,.1f} on a clean channel"
        )
    lines += [f"FAILED: {printable(failure)}" for failure in report.failures[:MAX_FAILURES]]
    return "\n".join(lines)


def _heading(report: Report) -> str:
    protocol = printable(report.protocol)
    nodes = count(len(report.nodes), "node")
    clock = f"{duration(report.slot_time)} slots" if report.slot_time else "lock-step"
    if report.answer_time:
        clock = f"answer time {duration(report.answer_time)}"
    if report.virtual_seconds is not None:
        clock += f", {report.virtual_seconds:,.3f} s of virtual time"
    return f"{protocol}, {nodes}, load {report.load:.3g}, {clock}, seed {report.seed}"


def _slots(report: Report) -> str:
    slots = count(report.slots, "slot")
    if report.interrupted:
        slots += " (interrupted)"
    collisions = count(report.collisions, "collision")
    if report.collisions_heard_as != "garbled":
        slots += ", as heard"
    if report.declared_collisions:
        collisions += f" ({report.declared_collisions:,} declared by the referee)"
    return (
        f"{slots}: {count(report.successes, 'success')}, {report.idle:,} idle, {collisions};"
        f" {report.slots_per_second:,.0f} slots a second"
    )


def _unheard(report: Report) -> list[str]:
    """What the feedback does not show."""
    truth = report.truth
    hides_collisions = report.collisions_heard_as != "garbled"
    if not truth:
        return ["This medium hides collisions, so their number is not known"] * hides_collisions
    if not hides_collisions and not truth.lost_frames:
        return []
    return [
        f"In truth: {count(truth.collisions, 'collision')} ({truth.heard_as_idle:,} heard as idle,"
        f" {truth.heard_as_success:,} as a success), {count(truth.lost_frames, 'lone frame')} lost"
    ]


def _undelivered(report: Report) -> str:
    dropped = f"{report.dropped:,} dropped"
    if report.drops:
        reasons = ", ".join(f"{packets:,} {reason}" for reason, packets in report.drops.items())
        dropped += f" ({reasons})"
    return f"{report.queued:,} still queued, {dropped}, {count(report.duplicates, 'duplicate')}"


def _misses(report: Report) -> list[str]:
    if not report.missed:
        return []
    lines = [f"{report.missed:,} got through, but are not known to have been received:"]
    for reason, packets in report.misses.items():
        nodes = [node.id for node in report.nodes if reason in node.misses]
        whose = f" for {name_nodes(nodes)}" if nodes else ""
        lines.append(f"  {packets:,}{whose}: {MISSES[reason]}")
    return lines


def _packets_table(report: Report) -> str:
    header = ("node", "link", "arrived", "delivered", "throughput", "delay", "p50", "p99", "max")
    rows = [(str(node.id), _link(node), *_figures(node)) for node in report.nodes[:MAX_ROWS]]
    total = ("all", "", *_figures(report))
    return table([header, *rows, total], left=2)


def _link(node: NodeReport) -> str:
    if node.state == "up":
        return node.link
    return f"{node.link} ({node.state})".strip()


def _figures(packets: Packets) -> tuple[str, ...]:
    return (
        f"{packets.arrived:,}",
        f"{packets.delivered:,}",
        f"{packets.throughput:.3f}",
        _or_dash(packets.mean_delay, ",.2f"),
        _or_dash(packets.p50_delay, ","),
        _or_dash(packets.p99_delay, ","),
        _or_dash(packets.max_delay, ","),
    )


def _or_dash(number: float | None, format_spec: str) -> str:
    return "-" if number is None else format(number, format_spec)


def _milliseconds_table(report: Report) -> str:
    rows: list[Sequence[str]] = [("node", "delay in ms", "p50", "p99", "max", "late frames")]
    named: list[tuple[str, NodeReport | Report]] = [
        (str(node.id), node) for node in report.nodes[:MAX_ROWS]
    ]
    for name, packets in [*named, ("all", report)]:
        delays = (
            packets.mean_delay_ms,
            packets.p50_delay_ms,
            packets.p99_delay_ms,
            packets.max_delay_ms,
        )
        rows.append((name, *(_or_dash(delay, ",.1f") for delay in delays), str(packets.late)))
    return table(rows)


def _timing_table(report: Report) -> str:
    rows = [("node", "beacon late p50", "p99", "answer after p50", "p99", "late frames")]
    for node in report.nodes[:MAX_ROWS]:
        lateness = _percentiles(node.beacon_lateness_us)
        answer_time = _percentiles(node.answer_time_us)
        rows.append((str(node.id), *lateness, *answer_time, str(node.late)))
    return table(rows)


def _percentiles(spread: Spread | None) -> tuple[str, str]:
    if spread is None:
        return "-", "-"
    return duration(spread.p50 / 1e6), duration(spread.p99 / 1e6)
