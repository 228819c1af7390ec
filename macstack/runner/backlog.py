"""What the packets that are still queued say about a run's mean delay."""

import math
from collections.abc import Sequence
from itertools import pairwise
from statistics import fmean

from macstack.scenario.scenario import Scenario
from macstack.sim.account import Account
from macstack.text import count

MAX_UNDERSTATEMENT = 0.1  # The true mean delay may be higher than ours by this share.

# A mean delay is given while no more than this share of the packets is still queued.
MAX_QUEUED_SHARE = 0.05
MAX_QUEUED_SHARE_OF_FILE = 0.01


def keeps_growing(backlog: Sequence[int], slots: int) -> bool:
    """Whether the last quarter's backlog is well above the second quarter's.

    Steady growth makes it 7/3 as large. Slower growth counts once the backlog is a hundredth of
    the run. The square root is how far chance alone can take a queue that is close to its limit.
    """
    _, second, _, last = _quarter_means(backlog)
    least_growth = 1.1 if last > slots / 100 else 1.5
    by_chance = math.sqrt(slots) / 2
    limit = least_growth * second + by_chance
    return last > limit and backlog[-1] > limit


def grows_throughout(backlog: Sequence[int], slots: int) -> bool:
    """As `keeps_growing`, and in every quarter: one late batch does not pass for growth."""
    least_step = math.sqrt(slots) / 4
    steps = pairwise(_quarter_means(backlog))
    is_steady = all(after > before + least_step for before, after in steps)
    return is_steady and keeps_growing(backlog, slots)


def _quarter_means(backlog: Sequence[int]) -> list[float]:
    size = len(backlog) // 4
    starts = [quarter * size for quarter in range(4)]
    return [fmean(backlog[start : start + size]) for start in starts]


def too_many_queued(scenario: Scenario, queued: int, arrived: int, slots: int) -> bool:
    """Generated traffic never ends, so some of it is queued at any time. A file does end."""
    if scenario.arrivals is not None:
        return queued > MAX_QUEUED_SHARE_OF_FILE * arrived
    return queued > MAX_QUEUED_SHARE * arrived + math.sqrt(slots)


def is_cut_short(scenario: Scenario, accounts: Sequence[Account], slots: int) -> bool:
    """Whether the mean delay of the delivered packets cannot stand for that of all packets."""
    queued = sum(len(account.queue) for account in accounts)
    arrived = sum(account.arrived for account in accounts)
    if too_many_queued(scenario, queued, arrived, slots):
        return True
    delivered = sum(account.timed for account in accounts)
    if not delivered:
        return False
    # A starved node has few packets, but they have waited long enough to move the mean.
    total_delay = sum(account.total_delay for account in accounts)
    waited = sum(slots - arrival for account in accounts for arrival in account.queue)
    least_mean = (total_delay + waited) / (delivered + queued)
    return least_mean > (1 + MAX_UNDERSTATEMENT) * total_delay / delivered


def delay_warnings(scenario: Scenario, accounts: Sequence[Account], slots: int) -> list[str]:
    warnings = []
    if is_cut_short(scenario, accounts, slots):
        queued = sum(len(account.queue) for account in accounts)
        warnings.append(
            f"the delays leave out {count(queued, 'packet')} still queued at the end, so the true"
            " mean may be much higher"
        )
    if overflowed := sum(account.drops["full queue"] for account in accounts):
        warnings.append(
            f"the delays leave out {count(overflowed, 'packet')} dropped at a full queue"
            f" (queue is {scenario.queue:,})"
        )
    return warnings
