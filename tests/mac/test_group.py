"""`cima-group` on a clean channel and under faults."""

from collections import Counter
from itertools import pairwise
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from macstack import Feedback, Scenario
from macstack.experiments.cells import Cell, measure
from macstack.experiments.simulator import simulate
from macstack.protocols.base import COLLISION, IDLE, LAST, SUCCESS
from macstack.protocols.group import MAX_AGE, Ages, CimaGroup
from macstack.scenario.traffic import generate, paper_split
from tests.group_rule import literal_groups
from tests.rig import Rig
from tests.support import Rows

stretches = st.lists(st.tuples(st.text("01eL", min_size=1, max_size=3), st.integers(1, 40)))


def feedback_of(letter):
    return Feedback("01eL".index(letter))


@given(st.integers(1, 20), stretches)
def test_any_feedback_gives_the_groups_of_the_manual(nodes, stretches):
    letters = "".join(pattern * times for pattern, times in stretches)
    protocol = CimaGroup(1, nodes, 0)
    for slot, expected in enumerate(literal_groups(nodes, letters)):
        assert protocol.group() == expected
        assert [node for node in range(1, nodes + 1) if protocol.is_member(node)] == sorted(
            expected
        )
        protocol.hear(slot, feedback_of(letters[slot]))


def test_an_age_stops_growing():
    ages = Ages(3, age=MAX_AGE - 1)
    for _ in range(5):
        ages.grow()
    assert ages.count_oldest_within(2 * MAX_AGE) == 2


def longest_head_wait(nodes):
    depth = nodes.bit_length() - 1
    return (nodes - 1) * (32 + depth) + depth + 1


@given(st.integers(2, 17), st.integers(0, 999), st.sampled_from([0.02, 0.3]))
def test_no_head_of_a_queue_waits_past_the_bound_or_through_two_turns_of_another(nodes, seed, odds):
    """The arrivals are spiteful: they tend to cut a long turn short just before its end."""
    draw, protocol = Random(seed), CimaGroup(1, nodes, 0)
    ids = range(1, nodes + 1)
    queues = dict.fromkeys(ids, 0)
    waits = {node: Counter() for node in ids}  # the slots, and who succeeded in them
    for slot in range(800):
        senders = [node for node in protocol.group() if queues[node]]
        feedback = COLLISION if senders else IDLE
        for node in ids:
            if queues[node]:
                waits[node]["slots"] += 1
                waits[node].update(senders if len(senders) == 1 else ())
                assert waits[node]["slots"] <= longest_head_wait(nodes)
                assert all(waits[node][other] <= 32 for other in ids)
        if len(senders) == 1:
            queues[senders[0]] -= 1
            waits[senders[0]].clear()
            feedback = SUCCESS if queues[senders[0]] else LAST
        protocol.hear(slot, feedback)
        assert protocol.collisions <= protocol.resets_after - 2
        if draw.random() < (0.7 if protocol.served == 30 else odds / 4):
            queues[draw.choice(ids)] += draw.choice([1, 1, 1, 200])


def test_with_all_saturated_each_has_32_slots_in_turn():
    rig = Rig(16, [(0, node) for node in range(1, 17) for _ in range(200)], protocol="cima-group")
    senders = [sender for *_, sender in rig.step(2500).trace]
    own = [slot for slot, sender in enumerate(senders) if sender == 5 and slot > 1200]
    assert {after - before for before, after in pairwise(own)} == {1, 481}


@pytest.mark.parametrize("saturated", [{1}, {1, 2}, {1, 9}])
def test_a_light_node_never_waits_over_150_slots_beside_saturated_ones(saturated):
    rates = [1 if node in saturated else 0.01 / 14 for node in range(1, 17)]
    scenario = Scenario(protocol="cima-group", rates=rates, slots=100_000, queue=100)
    outcome = simulate(scenario)
    light = [outcome.accounts[node - 1] for node in range(1, 17) if node not in saturated]
    assert sum(account.delivered for account in light) > 900
    assert max(max(account.delays) for account in light) <= 150
    assert all(arrival > 100_000 - 150 for account in light for arrival in account.queue)


REFERENCE = {  # stored values from another implementation, at loads 0.1, 0.3, 0.5, 0.7 and 0.9
    4: (1.16, 1.63, 2.47, 3.74, 8.04),
    16: (1.25, 2.37, 5.12, 10.9, 18.8),
    64: (1.32, 3.04, 10.2, 42.5, 66.9),
}


@pytest.mark.parametrize("nodes", REFERENCE)
def test_reference_delays(nodes):
    for load, delay in zip((0.1, 0.3, 0.5, 0.7, 0.9), REFERENCE[nodes], strict=True):
        result = measure(Cell("cima-group", nodes, load, "none", 1), Scenario(slots=150_000))
        assert result.mean_delay == pytest.approx(delay, rel=0.05)


@pytest.mark.parametrize("nodes", [4, 16])
def test_mishearing_and_erasure_together(nodes):
    cell = Cell("cima-group", nodes, 0.8, "mishear:rate=0.001+erase:rate=0.05", 1)
    result = measure(cell, Scenario(slots=30_000))
    assert result.stable and result.delivered >= 0.998 * result.arrived


@pytest.mark.parametrize("nodes", [4, 16])
@pytest.mark.parametrize("fault", ["mishear", "reboot"])
def test_no_single_fault_collapses_it(nodes, fault):
    for seed in range(6):
        arrivals = generate(paper_split(0.8, nodes), seed, None)
        faults = [f"{fault}:node={seed % nodes + 1},slot=600"]
        rig = Rig(nodes, arrivals, faults, "cima-group", seed=seed).step(2000)
        assert sum(rig.queues()) < 40


@pytest.mark.parametrize("load", [0.05, 0.6, 0.95])
def test_a_large_network_sleeps_through_its_promises_with_the_trace_of_a_sweep(load):
    rig = Rig(100, generate(paper_split(load, 100), 1, None), protocol="cima-group").step(1500)
    simulate(Scenario(protocol="cima-group", nodes=100, load=load, slots=1500), rows := Rows())
    assert rig.trace == rows.rows
    assert rig.calls < 0.1 * 100 * 1500  # a tenth of calling every node in every slot
