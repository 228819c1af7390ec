"""What the paper proves for a clean channel, and the reference delays."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from macstack import Feedback, Scenario
from macstack.experiments.cells import Cell, measure
from macstack.protocols.cima import CimaPaper
from tests.algorithm_one import literal_trace
from tests.rig import Rig


@st.composite
def traffic(draw, unique=False):
    nodes = draw(st.integers(1, 9))
    packet = st.tuples(st.integers(0, 80), st.integers(1, nodes))
    return nodes, sorted(draw(st.lists(packet, min_size=20, max_size=120, unique=unique)))


@given(traffic(), st.sampled_from(["cima", "cima-paper"]))
def test_any_arrivals_give_the_trace_of_algorithm_one(traffic, protocol):
    nodes, arrivals = traffic
    trace = Rig(nodes, arrivals, protocol=protocol).step(220).trace
    assert trace == literal_trace(nodes, arrivals, 220)


@given(traffic(unique=True))
def test_no_collision_bounds_hold_and_lemma_4(traffic):
    nodes, arrivals = traffic
    rig, listener, queued = Rig(nodes, arrivals), CimaPaper(1, nodes, 0), []
    for slot in range(220):
        assert all(q <= b for q, b in zip(rig.queues(), listener.bounds(), strict=True))
        queued.append(sum(rig.queues()))
        listener.hear(slot, Feedback("01e".index(rig.step().trace[-1][1])))
    assert rig.collisions == 0
    for slot, q in enumerate(queued):
        assert sum(row[1] == "1" for row in rig.trace[slot : slot + q + nodes]) >= q


@given(st.lists(st.floats(0.01, 1), min_size=2, max_size=8), st.floats(0.3, 0.92))
def test_any_split_is_stable_and_within_theorem_2(shares, load):
    rates = [load * share / sum(shares) for share in shares]
    base = Scenario(nodes=len(rates), rates=rates, slots=8000)
    result = measure(Cell("cima", len(rates), None, "none", 1), base)
    assert result.stable
    assert result.mean_delay <= 2 * len(rates) / (1 - load)


PROTOCOLS = ("cima", "cima-last", "round-robin", "central", "tdma", "backoff")
UNSTABLE = float("inf")
REFERENCE = {  # from an independent simulation of 10 to 20 million slots a cell
    (4, 0.1): (2.68, 2.56, 2.70, 1.04, 2.70, 1.60),
    (4, 0.5): (4.00, 3.08, 4.27, 1.35, 5.15),
    (4, 0.7): (5.95, 3.79, 6.64, 1.83),
    (4, 0.9): (15.94, 6.62, 18.46, 4.19, UNSTABLE),
    (16, 0.1): (9.35, 8.60, 9.37, 1.05, 9.49, 1.75),
    (16, 0.5): (16.08, 10.03, 16.38, 1.46, 21.69),
    (16, 0.9): (76.88, 19.01, 79.16, 5.16, UNSTABLE),
    (64, 0.5): (64.09, 37.73, 64.40, 1.49, 87.99),
    (64, 0.9): (316.41, 67.87, 318.57, 5.40, UNSTABLE),
}


@pytest.mark.parametrize(
    ("protocol", "nodes", "load", "delay"),
    [(p, *key, d) for key, row in REFERENCE.items() for p, d in zip(PROTOCOLS, row, strict=False)],
)
def test_reference_delays(protocol, nodes, load, delay):
    result = measure(Cell(protocol, nodes, load, "none", 1), Scenario(slots=300_000, link="memory"))
    if delay == UNSTABLE:
        assert not result.stable
    else:
        scatter = 0.1 if protocol == "backoff" else 0.05 if load == 0.9 else 0.02
        assert result.mean_delay == pytest.approx(delay, rel=scatter)
