"""Where a plot's axes have their ticks, and whether they are logarithmic."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from math import ceil, floor, log, log10
from typing import NamedTuple

from matplotlib.ticker import MaxNLocator

from macstack.experiments.cells import Point

AXIS_CHARACTERS = 50  # About this many characters of tick labels fit along a panel.
_LOG_SCALE_RATIO = 5  # Delays that are further apart than this get a logarithmic axis.
_LEAST_DELAY = 1  # slot or millisecond


class Scale(NamedTuple):
    """An axis. All that is plotted on it lies between its first tick and its last."""

    is_log: bool
    ticks: Sequence[float]


def tick_label(value: float) -> str:
    return f"{value:,.10g}"


def delay_scale(points: Iterable[Point], allow_log: bool) -> Scale:
    bars = [(point.mean_delay, point.ci95 or 0) for point in points if point.mean_delay]
    if not bars:
        return Scale(is_log=False, ticks=[0, 1])
    means = [mean for mean, _ in bars]
    highest = max(mean + half_width for mean, half_width in bars)
    if allow_log and max(means) > _LOG_SCALE_RATIO * min(means):
        lowest = min(mean - half_width for mean, half_width in bars)
        # With few seeds an interval can reach below zero, which a logarithmic axis cannot show.
        lowest = max(lowest, min(_LEAST_DELAY, *means))
        return Scale(is_log=True, ticks=_log_ticks(lowest, highest))
    locator = MaxNLocator(nbins=8, steps=[1, 2, 5, 10])
    return Scale(is_log=False, ticks=list(locator.tick_values(0, highest)))


def _log_ticks(lowest: float, highest: float) -> list[float]:
    """The shortest part of 1, 2, 5, 10, 20 and so on that encloses both values."""
    exponents = range(floor(log10(lowest)), ceil(log10(highest)) + 1)
    ticks = [digit * 10.0**exponent for exponent in exponents for digit in (1, 2, 5)]
    first = max(tick for tick in ticks if tick <= lowest)
    last = min(tick for tick in ticks if tick >= highest)
    return [tick for tick in ticks if first <= tick <= last]


def node_scale(points: Iterable[Point], allow_log: bool) -> Scale:
    """A tick at each network size, on the kind of axis that spaces them more evenly."""
    sizes = sorted({point.nodes for point in points})
    if len(sizes) < 3:
        return Scale(is_log=False, ticks=sizes)
    linear = _shares(sizes)
    logarithmic = _shares([log(size) for size in sizes])
    is_log = allow_log and _widest_gap(logarithmic) < _widest_gap(linear)
    return Scale(is_log, _legible(sizes, logarithmic if is_log else linear))


def _shares(values: Sequence[float]) -> list[float]:
    """How far along the axis each of these ascending values lies, from 0 to 1."""
    span = values[-1] - values[0]
    return [(value - values[0]) / span for value in values]


def _widest_gap(shares: Sequence[float]) -> float:
    return max(right - left for left, right in pairwise(shares))


def _legible(sizes: Sequence[int], shares: Sequence[float]) -> list[int]:
    """Leave out the sizes whose labels would overlap, but never the first or the last."""
    share_of = dict(zip(sizes, shares, strict=True))

    def has_room(left: int, right: int) -> bool:
        room = (share_of[right] - share_of[left]) * AXIS_CHARACTERS
        return room >= len(tick_label(right)) + 0.5

    first, *middle, last = sizes
    kept = [first]
    for size in middle:
        if has_room(kept[-1], size) and has_room(size, last):
            kept.append(size)
    return [*kept, last]
