"""Exhaustive searches of `cima-group` in small networks, run on the real class.

A view is one node's state. A node is silent, saturated, or has one packet at a time: as soon as
that gets through it has another, as a program does that waits for each send.
"""

from functools import cache
from itertools import combinations, product

import pytest

from macstack.protocols.base import COLLISION, IDLE, LAST, SUCCESS
from macstack.protocols.group import Ages, CimaGroup

SILENT, SATURATED, ONE_AT_A_TIME = None, SUCCESS, LAST
SLOTS = 400


class Unmended(CimaGroup):
    """One slot without a collision clears the count."""

    def _count_collisions(self, collided):
        self.collisions = min(self.collisions + 1, self.resets_after) if collided else 0


def all_views(nodes, rates):
    """Every group with every way to have come to it, at these rates."""
    sizes = range(1, nodes + 1)
    shapes = [(size, 0) for size in sizes] + [(whole // 2, whole) for whole in sizes[1:]]
    return [(first, *shape, rate) for first, shape, rate in product(sizes, shapes, rates)]


def revive(protocol, nodes, view):
    instance = protocol(1, nodes, 0)
    instance.first, instance.size, instance.collided, instance.rate = view
    instance.ages = Ages(nodes, age=nodes)
    return instance


def play(protocol, views, habits):
    """The winner of each slot, or 0. None once a collision has reset all the nodes together."""
    nodes = len(habits)
    distinct = {view: revive(protocol, nodes, view) for view in views}
    active = [(id, distinct[views[id - 1]]) for id in range(1, nodes + 1) if habits[id - 1]]
    winners = []
    for slot in range(SLOTS):
        senders = [id for id, instance in active if instance.is_member(id)]
        feedback = COLLISION if senders else IDLE
        if len(senders) == 1:
            feedback = habits[senders[0] - 1]
        winners.append(senders[0] if len(senders) == 1 else 0)
        for instance in distinct.values():
            instance.hear(slot, feedback)
        if all(instance.collisions == instance.resets_after for instance in distinct.values()):
            return None
    return winners


def throughput(winners):
    return sum(map(bool, winners[-120:])) / 120


@pytest.mark.parametrize("nodes", range(1, 9))
def test_nodes_that_agree_never_come_near_a_reset(nodes):
    """For any senders in any slot, as long as those that collided send again."""

    @cache
    def most_collisions(size, history, waiting):
        protocol = revive(CimaGroup, nodes, (1, size, 0, 0))
        for slot, feedback in enumerate(history):
            protocol.hear(slot, feedback)
        if history and not protocol.collisions:
            return 0
        group, worst = protocol.group(), protocol.collisions
        for count in range(len(group) + 1):
            for senders in map(set, combinations(group, count)):
                if not waiting.intersection(group) <= senders:
                    continue
                for feedback in ((IDLE,), (SUCCESS, LAST), (COLLISION,))[min(count, 2)]:
                    left = waiting - senders if feedback is LAST else waiting | senders
                    worst = max(worst, most_collisions(size, (*history, feedback), left))
        return worst

    worst = max(most_collisions(size, (), frozenset()) for size in range(1, nodes + 1))
    assert worst == CimaGroup(1, nodes, 0).resets_after - 2


@pytest.mark.parametrize(("nodes", "rates"), [(2, (0, 30_000, 60_000)), (3, (45_000,))])
def test_nodes_that_disagree_are_reset_or_all_served(nodes, rates):
    """Any one node has any view, and the others share any other."""
    cases = 0
    for habits in product((SILENT, SATURATED, ONE_AT_A_TIME), repeat=nodes):
        active = {id for id, habit in enumerate(habits, 1) if habit}
        if 1 not in active or len(active) < 2:
            continue
        for odd, common in product(all_views(nodes, rates), repeat=2):
            if winners := play(CimaGroup, (odd, *[common] * (nodes - 1)), habits):
                assert set(winners[-120:]) >= active
                assert throughput(winners) >= (0.9 if SATURATED in habits else 0.5)
                cases += 1
    assert cases > 100


def test_two_nodes_lose_nothing_by_disagreeing_and_without_the_mend_a_quarter():
    def worst(protocol, pairs):
        runs = (play(protocol, pair, (ONE_AT_A_TIME, ONE_AT_A_TIME)) for pair in pairs)
        return min(map(throughput, filter(None, runs)))

    views = all_views(2, (0, 30_000, 60_000))
    agreeing = worst(CimaGroup, zip(views, views, strict=True))
    assert worst(CimaGroup, product(views, views)) == agreeing == pytest.approx(2 / 3)
    assert worst(Unmended, product(views, views)) == 1 / 2
