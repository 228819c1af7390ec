"""Exhaustive searches on media that hide collisions, with the real protocols and referee.

One node has any view, and the others and the referee share any other. Any set of nodes is
saturated. The coin is the real one, from two different slots on.
"""

from itertools import combinations, product
from random import Random

import pytest

from macstack.protocols.base import COLLISION, IDLE, SUCCESS
from macstack.protocols.cima import Cima
from macstack.protocols.radio import RadioCima, RadioCimaGroup
from macstack.protocols.referee import Referee

SLOTS = 5000
# In these slots the nodes that agree have nothing to send.
PAUSES = set(Random(1).sample(range(2 * SLOTS), SLOTS // 5))
MEDIA = {
    "silent": lambda senders, odd: 0,
    "it is the stronger": lambda senders, odd: odd if odd in senders else senders[0],
    "it is the weaker": lambda senders, odd: next(node for node in senders if node != odd),
}


def views_of(protocol, nodes):
    if protocol is RadioCimaGroup:
        return list(product(range(1, nodes + 1), (0, 1, 31)))  # `first` and `served`
    return list(product(range(5 if nodes == 2 else 2), repeat=nodes))  # the bounds


def revive(protocol, node, nodes, view):
    instance = protocol(node, nodes, 0)
    if protocol is RadioCimaGroup:
        instance.first, instance.served = view
    else:
        instance.set_bounds(view)
    return instance


def is_mended(protocol, medium, nodes, odd, views, saturated, first_slot, pauses):
    """Whether the referee calls for a reset, or else every node keeps getting through."""
    common, own = views
    referee = Referee(revive(protocol, 1, nodes, common))
    active = [revive(protocol, id, nodes, own if id == odd else common) for id in saturated]
    successes = dict.fromkeys(saturated, 0)
    for slot in range(first_slot, first_slot + SLOTS):
        ready = [node for node in active if node.node == odd or slot not in pauses]
        senders = [node.node for node in ready if node.sends(slot, 2)]
        winner = MEDIA[medium](senders, odd) if len(senders) > 1 else sum(senders)
        feedback = SUCCESS if winner else IDLE
        referee.hear(slot, feedback, winner)
        for node in active:
            if node.node in senders:
                node.tried(node.node == winner)
            node.hear(slot, feedback)
        if winner:
            successes[winner] += 1
        if referee.collisions_to_declare or min(successes.values()) >= 8:
            return True
    return False


def failures(protocol, medium, nodes, pauses=()):
    ids = range(1, nodes + 1)
    sets = [chosen for size in ids for chosen in combinations(ids, size)]
    pairs = product(views_of(protocol, nodes), repeat=2)
    cases = product(ids, pairs, sets, (0, 1001))
    return (case for case in cases if not is_mended(protocol, medium, nodes, *case, pauses))


@pytest.mark.parametrize("nodes", [2, 3])
@pytest.mark.parametrize("medium", MEDIA)
@pytest.mark.parametrize("protocol", [RadioCima, RadioCimaGroup])
def test_disagreeing_nodes_are_reset_or_all_served(protocol, medium, nodes):
    pauses = PAUSES if medium == "it is the weaker" else ()
    assert not any(failures(protocol, medium, nodes, pauses))


@pytest.mark.parametrize("protocol", [RadioCima, RadioCimaGroup])
def test_a_stronger_node_that_never_pauses_can_hide_a_weaker_one(protocol):
    assert any(failures(protocol, "it is the weaker", 2))


def test_without_the_coin_two_nodes_hide_each_other_for_good():
    assert any(failures(Cima, "silent", 2))


@pytest.mark.parametrize("protocol", [RadioCima, RadioCimaGroup])
@pytest.mark.parametrize("nodes", [2, 3])
def test_the_declared_collisions_reset_every_view_alike(protocol, nodes):
    owners = set()
    for view in views_of(protocol, nodes):
        instance = revive(protocol, 1, nodes, view)
        for slot in range(instance.resets_after):
            instance.hear(slot, COLLISION)
        referee = Referee(instance)
        turns = []
        for slot in range(10, 30):
            turns += [node for node in range(1, nodes + 1) if referee.has_turn(slot, node)]
            referee.hear(slot, SUCCESS if slot % 3 else IDLE, 0)
        owners.add(tuple(turns))
    assert len(owners) == 1
