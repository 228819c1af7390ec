"""A short search, the shortest steps that the long one has found, and each mix with 1.1.0."""

from itertools import permutations, product

import pytest
from hypothesis import Phase, settings
from hypothesis.stateful import run_state_machine_as_test

from examples import test_counter
from tests.search.machine import PythonAlone, ThisRelease, WithRelease110
from tests.search.mutants import MUTANTS
from tests.search.network import ABSENT, IDS, Network
from tests.search.programs import PROGRAMS

pytestmark = pytest.mark.needs("cc", "git")


@pytest.mark.parametrize("machine", [ThisRelease, WithRelease110])
def test_no_steps_break_a_promise(machine):
    run_state_machine_as_test(machine, settings=settings(max_examples=25, stateful_step_count=20))


def hold_the_senders_bytes(state):
    state.send(sender=2, to=[1, ABSENT])
    state.send_into_faults(1, [2], None, None, at_destination=("hold", 48), at_hub=None)


def restart_the_hub_unseen(state):
    state.send_into_faults(2, [1], "Data", ("cut", 1), at_destination=("crash", 1), at_hub=None)


@pytest.mark.parametrize(
    ("steps", "fix", "words"),
    [
        (hold_the_senders_bytes, "exact-confirmation", "was confirmed, and has not arrived"),
        (restart_the_hub_unseen, "hub-ids", "has arrived twice"),
    ],
)
def test_the_steps_that_the_search_finds_fail_only_without_their_fix(steps, fix, words):
    def play(kind):
        state = PythonAlone()
        state.start(network={"kinds": 4 * [kind]}, protocol="cima", boot=None, age=500, seed=0)
        steps(state)
        state.promises_hold()
        state.teardown()

    play("python")
    play("c")
    with MUTANTS[fix](), pytest.raises(AssertionError, match=words):
        play("python")


def test_a_slow_node_that_restarts_does_not_leave_the_hub_slow():
    state = PythonAlone()
    state.start(
        network={"kinds": 4 * ["python"]}, protocol="cima-group", boot=None, age=500, seed=0
    )
    state.wait(123)
    state.send_into_faults(3, [1], None, ("hold", 9), at_destination=("cut", 1), at_hub=None)
    state.wait(8)
    state.strike(fault="hold", id=4, number=16)
    state.send_into_faults(4, [1, 5], None, ("cut", 1), at_destination=None, at_hub=("stall", 1))
    state.strike(fault="crash", id=3, number=1)
    state.promises_hold()
    state.teardown()
    assert state.network.sim.now < 20


def test_the_example_for_users_passes_and_finds_its_bug(monkeypatch):
    options = settings(max_examples=10, stateful_step_count=15)
    run_state_machine_as_test(test_counter.Counting, settings=options)
    monkeypatch.setattr(test_counter, "SENDS_TOTAL", False)
    with pytest.raises(AssertionError):
        finding = settings(options, max_examples=200, phases=[Phase.generate])
        run_state_machine_as_test(test_counter.Counting, settings=finding)


@pytest.mark.parametrize(("hub", "protocol"), list(product(PROGRAMS, ["cima", "cima-group"])))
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
