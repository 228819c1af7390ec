"""Exhaustive searches over the states of nodes that disagree, run on the real protocol classes.

A view is one node's state: its bounds, its count of collisions in a row, and whether it lost a
packet in them. A network state is a view for each node, and the slot number modulo N.
"""

from functools import cache
from itertools import combinations, product

import pytest

from macstack.protocols.base import COLLISION, IDLE, LAST, SUCCESS
from macstack.protocols.cima import Cima, CimaLast

CAPS = [(2, 8), (3, 2)]  # nodes, and the largest bound in a starting state
CALM = ((0, False),)
MOODS = (*CALM, (1, False), (1, True), (2, False), (2, True))


class Unmended(Cima):
    """The rule without the second half of step 5."""

    def sends(self, slot, queued):
        return self.owner(slot) == self.node


def revive(protocol, node, view):
    instance = protocol(node + 1, len(view[0]), 0)
    instance.set_bounds(view[0])
    instance.collisions, instance.lost = view[1:]
    return instance


@cache
def sends(protocol, node, view):
    return revive(protocol, node, view).sends(0, 1)


@cache
def hear(protocol, node, view, phase, feedback, outcome):
    instance = revive(protocol, node, view)
    if outcome is not None:
        instance.tried(outcome)
    instance.hear(phase, feedback)
    return tuple(instance.bounds()), instance.collisions, instance.lost


def step(protocol, views, phase, senders, misheard=None):
    feedback = (IDLE, SUCCESS, COLLISION)[min(len(senders), 2)]
    return tuple(
        hear(
            protocol,
            node,
            view,
            phase,
            misheard[1] if misheard and misheard[0] == node else feedback,
            len(senders) == 1 if node in senders else None,
        )
        for node, view in enumerate(views)
    )


def willing(protocol, views, backlogged):
    return tuple(node for node in backlogged if sends(protocol, node, views[node]))


def agree(views):
    return all(view[:2] == views[0][:2] for view in views)


def all_views(nodes, cap, moods):
    return [(b, *mood) for b in product(range(cap + 1), repeat=nodes) for mood in moods]


def subsets(items):
    return [chosen for size in range(len(items) + 1) for chosen in combinations(items, size)]


@pytest.mark.parametrize(("nodes", "cap"), CAPS)
def test_a_collision_is_repeated_once_and_then_all_agree(nodes, cap):
    """For any arrivals. Any slot without a collision makes all views calm, so from any state
    whatever there are at most three collisions: one before calm, and these two."""
    cases = 0
    for views in product(all_views(nodes, cap, CALM), repeat=nodes):
        for senders in subsets(willing(Cima, views, range(nodes))):
            for phase in range(nodes if len(senders) > 1 else 0):
                after = step(Cima, views, phase, senders)
                assert willing(Cima, after, range(nodes)) == senders
                assert agree(step(Cima, after, (phase + 1) % nodes, senders))
                cases += 1
    assert cases > 1000


@pytest.mark.parametrize(("nodes", "cap"), CAPS)
def test_any_mood_is_calm_after_a_quiet_slot_and_reset_after_two_collisions(nodes, cap):
    for view, node, phase in product(all_views(nodes, cap, MOODS), range(nodes), range(nodes)):
        for feedback, outcome in ((IDLE, None), (SUCCESS, None), (SUCCESS, True)):
            assert hear(Cima, node, view, phase, feedback, outcome)[1:] == CALM[0]
        for first, second in product((None, False), repeat=2):
            after = hear(Cima, node, view, phase - 1, COLLISION, first)
            reset = tuple((k + phase) % nodes for k in range(nodes))
            assert hear(Cima, node, after, phase, COLLISION, second)[:2] == (reset, 2)


@pytest.mark.parametrize("protocol", [Cima, CimaLast])
@pytest.mark.parametrize(("nodes", "cap"), [(2, 8), (3, 6)])
def test_nobody_starves_whatever_the_others_do(protocol, nodes, cap):
    """The others may cause any feedback, with up to three collisions. A cycle would recurse."""
    successes = (SUCCESS, LAST) if protocol.hears_last else (SUCCESS,)

    @cache
    def longest_wait(node, view, phase, collisions):
        sending = sends(protocol, node, view)
        feedbacks = (() if sending else (IDLE, *successes)) + (COLLISION,) * bool(collisions)
        waits = [0]
        for feedback in feedbacks:
            after = hear(protocol, node, view, phase, feedback, False if sending else None)
            left = collisions - (feedback is COLLISION)
            waits.append(1 + longest_wait(node, after, (phase + 1) % nodes, left))
        return max(waits)

    starts = product(range(nodes), all_views(nodes, cap, MOODS), range(nodes))
    assert max(longest_wait(*start, 3) for start in starts) <= (nodes - 1) * (cap + 1) + 3 * nodes


@pytest.mark.parametrize(("nodes", "cap", "moods"), [(2, 4, MOODS), (3, 2, CALM)])
def test_whole_networks_return_to_service(nodes, cap, moods):
    """Every set of saturated nodes, from every state, until the nodes agree or for 80 slots."""
    for backlogged in subsets(range(nodes))[1:]:

        @cache
        def advance(views, phase, backlogged=backlogged):
            senders = willing(Cima, views, backlogged)
            return senders, step(Cima, views, phase, senders)

        for views in product(all_views(nodes, cap, moods), repeat=nodes):
            history = []
            while not agree(views) and len(history) < 80:
                senders, views = advance(views, len(history) % nodes)
                history.append(senders)
            assert sum(len(senders) > 1 for senders in history) <= 3
            if not agree(views):
                assert set(history[-30:]) - {()} == {(node,) for node in backlogged}


def worst_cost_of_one_mishearing(protocol, nodes, cap):
    """The most collisions within eight slots, for any arrivals."""

    @cache
    def worst(views, phase, stuck, slots):
        if not slots or agree(views):
            return 0
        ready = willing(protocol, views, range(nodes))
        costs = []
        for senders in subsets(ready):
            if (set(stuck) & set(ready)) <= set(senders):  # a packet that collided is still there
                collided = len(senders) > 1
                after = step(protocol, views, phase, senders)
                left = senders if collided else ()
                costs.append(collided + worst(after, (phase + 1) % nodes, left, slots - 1))
        return max(costs)

    costs = []
    for view, phase in product(all_views(nodes, cap, CALM), range(nodes)):
        views = (view,) * nodes
        for senders in subsets(willing(protocol, views, range(nodes))):
            for misheard in product(range(nodes), (IDLE, SUCCESS, COLLISION)):
                after = step(protocol, views, phase, senders, misheard)
                costs.append(worst(after, (phase + 1) % nodes, (), 8))
    return max(costs)


@pytest.mark.parametrize(("nodes", "cap"), [(2, 8), (3, 3)])
def test_one_mishearing_costs_two_collisions_and_without_the_mend_three(nodes, cap):
    assert worst_cost_of_one_mishearing(Cima, nodes, cap) == 2
    assert worst_cost_of_one_mishearing(Unmended, nodes, cap) == 3
