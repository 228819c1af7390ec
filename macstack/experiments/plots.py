"""Plots of mean delay, with 95% confidence intervals."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle
from math import ceil, nan
from pathlib import Path
from typing import Literal, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from macstack.experiments.cells import NO_FAULT, Point
from macstack.experiments.scales import AXIS_CHARACTERS, Scale, delay_scale, node_scale, tick_label
from macstack.text import count

# Okabe and Ito's colours, which readers with any kind of colour vision can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
_MARKERS = "osD^vP*hp"
_LANE_HEIGHT = 0.035  # This is a share of the panel's height.
_CATEGORY_WIDTH = 0.6  # A category's points take up this share of the way to the next category.
_LOG_MARGIN = 1.05  # A logarithmic axis goes on by this factor, so that no marker is cut in half.
MAX_PANELS = 12

LOAD_AXIS = "load (packets a slot)"
NODES_AXIS = "nodes"
BAUD_AXIS = "bits a second"
PAYLOAD_AXIS = "payload (bytes)"
NOISE_AXIS = "noise (share of bits)"

# The settings that can go on the x axis, with the best choice first.
_X_AXES: dict[str, Callable[[Point], float | str]] = {
    LOAD_AXIS: lambda point: point.load or 0,
    NODES_AXIS: lambda point: point.nodes,
    PAYLOAD_AXIS: lambda point: point.payload or 0,
    BAUD_AXIS: lambda point: f"{point.baud or 0:,}",
    NOISE_AXIS: lambda point: f"{point.noise or 0:g}",
    "fault": lambda point: point.fault.replace(":", "\n").replace("+", "\n+"),
    "protocol": lambda point: point.protocol,
}


class _Style(NamedTuple):
    colour: str
    marker: str


# Why a point has no delay: its marker, and the legend's words for that.
_UNSTABLE = "x"
_CUT_SHORT = "o"
_REASONS = {
    _UNSTABLE: "unstable: queues\nkeep growing",
    _CUT_SHORT: "cut short: packets\nstill waited",
}


@dataclass(frozen=True, slots=True)
class Panel:
    title: str
    x_label: str
    x: Callable[[Point], float | str]  # Text stands for a category.
    lines: Mapping[str, Sequence[Point]]
    log: bool = True  # This allows logarithmic axes, where the values call for them.

    @property
    def points(self) -> list[Point]:
        return [point for line in self.lines.values() for point in line]

    @property
    def categories(self) -> list[str]:
        """What the x axis lists. It is empty if that axis has numbers."""
        values = dict.fromkeys(self.x(point) for point in self.points)
        return [value for value in values if isinstance(value, str)]


def plot(path: Path, title: str, panels: Sequence[Panel]) -> list[Path]:
    """Write the pages as `name.png`, `name-2.png` and so on, and return their paths."""
    paths = []
    for number, figure in enumerate(pages(title, panels), 1):
        page_path = path if number == 1 else path.with_stem(f"{path.stem}-{number}")
        figure.savefig(page_path)
        paths.append(page_path)
    return paths


def pages(title: str, panels: Sequence[Panel]) -> Iterator[Figure]:
    """As many figures as the panels need. All have the same scale of delays and the same styles."""
    points = [point for panel in panels for point in panel.points]
    delays = delay_scale(points, allow_log=all(panel.log for panel in panels))
    labels = dict.fromkeys(label for panel in panels for label in panel.lines)
    styles = {
        label: _Style(colour, marker)
        for label, colour, marker in zip(labels, cycle(_COLOURS), cycle(_MARKERS))
    }
    for start in range(0, len(panels), MAX_PANELS):
        yield _page(title, panels[start : start + MAX_PANELS], delays, styles)


def _page(
    title: str, panels: Sequence[Panel], delays: Scale, styles: Mapping[str, _Style]
) -> Figure:
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows = ceil(len(panels) / columns)
    inches = (3.0 + 4.6 * columns, 0.6 + 4.0 * rows)
    figure = Figure(inches, dpi=110, layout="constrained")
    figure.suptitle(title)
    for place, panel in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, place)
        _draw_panel(axes, panel, styles)
        _label_x_axis(axes, panel)
        _label_delay_axis(axes, delays, "ms" if panel.points[0].baud else "slots")
    figure.legend(handles=_legend(panels, styles), loc="outside right center", frameon=False)
    return figure


def _legend(panels: Sequence[Panel], styles: Mapping[str, _Style]) -> list[Line2D]:
    linestyle = _linestyle(panels[0])
    entries = [
        Line2D([], [], label=label, color=colour, marker=marker, markersize=5, linestyle=linestyle)
        for label, (colour, marker) in styles.items()
    ]
    used = {_reason_marker(point) for panel in panels for point in panel.points}
    for marker, label in _REASONS.items():
        if marker in used:
            entry = Line2D([], [], label=label, color="grey", marker=marker, linestyle="none")
            entry.set_fillstyle("none")
            entries.append(entry)
    return entries


def _linestyle(panel: Panel) -> Literal["none", "-"]:
    """Categories are not joined, because nothing lies between them."""
    return "none" if panel.categories else "-"


def _reason_marker(point: Point) -> str | None:
    if point.unstable_seeds:
        return _UNSTABLE
    if point.cut_short_seeds:
        return _CUT_SHORT
    return None


def _draw_panel(axes: Axes, panel: Panel, styles: Mapping[str, _Style]) -> None:
    lanes = 0  # Each line marks its points without a delay in a lane above the plot.
    for label, points in panel.lines.items():
        style = styles[label]
        positions = [_position(panel, label, point) for point in points]
        axes.errorbar(
            positions,
            [point.mean_delay or nan for point in points],
            [point.ci95 or 0 for point in points],
            label=label,
            color=style.colour,
            marker=style.marker,
            markersize=5,
            capsize=2,
            linestyle=_linestyle(panel),
        )
        markers = [_reason_marker(point) for point in points]
        if any(markers):
            lanes += 1
        for position, marker in zip(positions, markers, strict=True):
            if marker:
                _mark_in_lane(axes, position, lanes, _Style(style.colour, marker))
    axes.set_title(panel.title, fontsize="medium", y=1 + _LANE_HEIGHT * lanes)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def _position(panel: Panel, label: str, point: Point) -> float:
    """Where a point goes on the x axis. The lines that share a category stand side by side."""
    value = panel.x(point)
    if not isinstance(value, str):
        return value
    sharing = [name for name, line in panel.lines.items() if value in map(panel.x, line)]
    step = _CATEGORY_WIDTH / len(sharing)
    middle = (len(sharing) - 1) / 2
    return panel.categories.index(value) + step * (sharing.index(label) - middle)


def _mark_in_lane(axes: Axes, position: float, lane: int, style: _Style) -> None:
    axes.plot(
        position,
        0.99 + _LANE_HEIGHT * lane,
        color=style.colour,
        marker=style.marker,
        fillstyle="none",
        linestyle="none",
        transform=axes.get_xaxis_transform(),  # This makes the height a share of the panel's.
        clip_on=False,
    )


def _label_x_axis(axes: Axes, panel: Panel) -> None:
    axes.set_xlabel(panel.x_label)
    if panel.categories:
        _label_categories(axes, panel.categories)
    elif panel.x_label == NODES_AXIS:
        scale = node_scale(panel.points, allow_log=panel.log)
        if scale.is_log:
            axes.set_xscale("log")
            axes.set_xlabel(f"{panel.x_label} (logarithmic scale)")
        axes.set_xticks(scale.ticks, [tick_label(tick) for tick in scale.ticks])
        axes.set_xticks([], minor=True)


def _label_categories(axes: Axes, categories: Sequence[str]) -> None:
    places = range(len(categories))
    widest = max(len(row) for category in categories for row in category.splitlines())
    if widest * len(categories) > AXIS_CHARACTERS:
        axes.set_xticks(places, categories, rotation=45, ha="right", rotation_mode="anchor")
    else:
        axes.set_xticks(places, categories)
    axes.set_xlim(-0.5, len(categories) - 0.5)
    # The grid runs between the categories, to show which points belong together.
    axes.set_xticks([place + 0.5 for place in places], minor=True)
    axes.tick_params(axis="x", which="minor", length=0)
    axes.grid(False, axis="x", which="major")
    axes.grid(axis="x", which="minor", alpha=0.25)


def _label_delay_axis(axes: Axes, scale: Scale, unit: str) -> None:
    if scale.is_log:
        axes.set_yscale("log")
        axes.set_ylabel(f"mean delay ({unit}, logarithmic scale)")
        axes.set_ylim(scale.ticks[0] / _LOG_MARGIN, scale.ticks[-1] * _LOG_MARGIN)
        axes.tick_params(axis="y", which="minor", labelleft=False)
    else:
        axes.set_ylabel(f"mean delay ({unit})")
        axes.set_ylim(0, 1.02 * scale.ticks[-1])
    axes.set_yticks(scale.ticks, [tick_label(tick) for tick in scale.ticks])


def group(points: Sequence[Point], key: Callable[[Point], str]) -> dict[str, list[Point]]:
    groups: dict[str, list[Point]] = {}
    for point in points:
        groups.setdefault(key(point), []).append(point)
    return groups


def by_protocol(points: Sequence[Point]) -> dict[str, list[Point]]:
    return group(points, lambda point: point.protocol)


def panels_of(points: Sequence[Point]) -> list[Panel]:
    """A line for each protocol, against the first setting that varies.

    Each combination of the other settings gets a panel of its own. On a link, the delays are
    those in milliseconds.
    """
    if points[0].baud:
        points = [
            each._replace(mean_delay=each.mean_delay_ms, ci95=each.ci95_ms) for each in points
        ]
    x_label = _first_varying(points)
    position = _X_AXES[x_label]
    if x_label in (LOAD_AXIS, NODES_AXIS, PAYLOAD_AXIS):
        points = sorted(points, key=position)
    panels = group(points, lambda point: _panel_title(point, x_label))
    return [Panel(title, x_label, position, by_protocol(own)) for title, own in panels.items()]


def _first_varying(points: Sequence[Point]) -> str:
    for name, position in _X_AXES.items():
        if len({position(point) for point in points}) > 1:
            return name
    return "protocol"


def _panel_title(point: Point, x_label: str) -> str:
    settings = []
    if x_label != NODES_AXIS:
        settings.append(count(point.nodes, "node"))
    if x_label != LOAD_AXIS and point.load is not None:
        settings.append(f"load {point.load}")
    if x_label != "fault" and not (point.baud and point.fault == NO_FAULT):
        settings.append("clean channel" if point.fault == NO_FAULT else point.fault)
    on_link = {
        BAUD_AXIS: f"{point.baud or 0:,} bit/s",
        PAYLOAD_AXIS: count(point.payload or 0, "byte"),
        NOISE_AXIS: f"noise {point.noise or 0:g}",
    }
    of_link = [text for axis, text in on_link.items() if point.baud and axis != x_label]
    return "\n".join(", ".join(row) for row in (settings, of_link) if row)
