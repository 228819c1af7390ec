"""A short search, the shortest steps that the long one has found, and each mix with 1.1.0."""

from itertools import permutations, product

import pytest
from hypothesis import settings
from hypothesis.stateful import run_state_machine_as_test

from tests.search.machine import ThisRelease, WithRelease110
from tests.search.network import IDS, Network
from tests.search.programs import PROGRAMS

pytestmark = pytest.mark.needs("cc", "git")


@pytest.mark.parametrize("machine", [ThisRelease, WithRelease110])
def test_no_steps_break_a_promise(machine):
    run_state_machine_as_test(machine, settings=settings(max_examples=25, stateful_step_count=20))


@pytest.mark.parametrize(("hub", "protocol"), product(PROGRAMS, ["cima", "cima-group"]))
def test_each_kind_of_node_talks_to_each_other_under_each_kind_of_hub(hub, protocol):
    others = [kind for kind in PROGRAMS if kind != hub]
    for kinds in ([hub, *others], [hub, hub, *others[1:]], [hub, hub, hub, others[0]]):
        network = Network(kinds, protocol)
        network.wait(400)
        pairs = [*permutations(IDS, 2), *product(IDS, [None])]
        stories = [network.do(network.send, *pair) for pair in pairs]
        network.check_recovery()
        network.close()
        assert not any(story.error for story in stories)
        assert [len(story.readers) for story in stories] == 12 * [1] + 4 * [3]
