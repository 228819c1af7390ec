"""What the paper's results say about a run, where their assumptions hold."""

from macstack.scenario.derived import rates_of
from macstack.scenario.fields import recorded_of
from macstack.scenario.settings import Scenario

PROVEN_PROTOCOLS = ("cima", "cima-paper")  # On a clean channel, both are Algorithm 1.
SUSTAINED = 200  # Recorded arrivals that span fewer slots are a batch, which has no load.


def delay_bound(
    scenario: Scenario, load: float, *, other_traffic: bool, overflowed: bool = False
) -> float | None:
    """Theorem 2's bound on the mean delay, which the scenario has on a clean channel.

    The proof needs Algorithm 1, queues without a limit, and independent arrivals of at most one
    a node and slot. `other_traffic` says that packets came from outside the scenario, such as an
    application, and `overflowed` that a full queue dropped some.
    """
    if scenario.protocol not in PROVEN_PROTOCOLS or overflowed or load >= 1:
        return None
    is_independent = scenario.arrivals is None and scenario.burst in (None, 1)
    if other_traffic or scenario.offers or not is_independent:
        return None
    return round(2 * scenario.nodes / (1 - load), 6)


def offered_load(scenario: Scenario, slots: int) -> float:
    """Packets a slot for as long as they arrive, in a run of this length."""
    recorded = recorded_of(scenario)
    if recorded is None:
        return round(sum(rates_of(scenario)), 9)
    span = min(slots, recorded.end) - recorded.start
    if span < SUSTAINED:
        return 0.0
    return recorded.count_before(slots) / span


def load_warnings(load: float) -> list[str]:
    if load < 1:
        return []
    return [
        f"the load is {load:.3g}, and the channel carries at most 1 packet a slot: queues and"
        " delays grow for as long as packets arrive, also at nodes with little traffic"
    ]
