"""A report as text for people."""

from collections.abc import Sequence

from macstack.lab.report import NodeReport, Packets, Report, Spread
from macstack.text import count, duration, printable

MAX_ROWS = 64


def table(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Aligned columns: the first `left` of them flush left, the rest flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            text.ljust(width) if place < left else text.rjust(width)
            for place, (text, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    )


def summary(report: Report) -> str:
    clock = f"{duration(report.slot_time)} slots" if report.slot_time else "lock-step"
    head = [printable(report.protocol), count(len(report.nodes), "node"), f"load {report.load:.3g}"]
    head += [clock, f"seed {report.seed}"]
    header = ("node", "link", "arrived", "delivered", "throughput", "delay", "p50", "p99", "max")
    rows: list[Sequence[str]] = [header]
    rows += [(str(node.id), _link(node), *_figures(node)) for node in report.nodes[:MAX_ROWS]]
    rows.append(("all", "", *_figures(report)))
    lines = [", ".join(head), "", table(rows, left=2), ""]
    if len(report.nodes) > MAX_ROWS:
        lines.append(f"The first {MAX_ROWS} nodes are shown; --json has all.")
    if report.slot_time:
        lines += [_timing(report), ""]
    lines.append(
        f"{count(report.slots, 'slot')}{' (interrupted)' * report.interrupted}:"
        f" {count(report.successes, 'success')}, {report.idle:,} idle,"
        f" {count(report.collisions, 'collision')}; {report.slots_per_second:,.0f} slots a second"
    )
    reasons = ", ".join(f"{number:,} {why}" for why, number in report.drops.items())
    lines.append(
        f"{report.queued:,} still queued, {report.dropped:,} dropped"
        f"{f' ({reasons})' if reasons else ''}, {count(report.duplicates, 'duplicate')}"
    )
    if missed := sum(node.missed for node in report.nodes):
        lines.append(f"{missed:,} got through, but their destination was not there to take them")
    if report.delay_bound and report.mean_delay:
        lines.append(
            f"Mean delay {report.mean_delay:.2f} slots; Theorem 2 bounds it by"
            f" {report.delay_bound:,.1f} on a clean channel"
        )
    lines += [f"FAILED: {printable(failure)}" for failure in report.failures[:5]]
    return "\n".join(lines)


def _link(node: NodeReport) -> str:
    return node.link if node.state == "up" else f"{node.link} ({node.state})".strip()


def _figures(packets: Packets) -> tuple[str, ...]:
    delays = (packets.p50_delay, packets.p99_delay, packets.max_delay)
    return (
        f"{packets.arrived:,}",
        f"{packets.delivered:,}",
        f"{packets.throughput:.3f}",
        "-" if packets.mean_delay is None else f"{packets.mean_delay:,.2f}",
        *("-" if delay is None else f"{delay:,}" for delay in delays),
    )


def _timing(report: Report) -> str:
    def times(spread: Spread | None) -> tuple[str, str]:
        return (duration(spread.p50 / 1e6), duration(spread.p99 / 1e6)) if spread else ("-", "-")

    rows = [("node", "beacon late p50", "p99", "answer after p50", "p99", "late frames")]
    rows += [
        (str(node.id), *times(node.beacon_lateness_us), *times(node.answer_time_us), str(node.late))
        for node in report.nodes[:MAX_ROWS]
    ]
    return table(rows)
