"""Runs a sweep's cell on a line or on radios, as `macstack run --virtual-time` does."""

import asyncio
import logging
from collections import Counter

from macstack.errors import MacstackError
from macstack.experiments.simulator import SAMPLES, Outcome, sampled_slots
from macstack.protocols.base import Feedback
from macstack.runner.launcher import whole_run
from macstack.scenario.scenario import Scenario
from macstack.sim.hub_channel import HubChannel
from macstack.sim.watcher import Watcher

log = logging.getLogger("macstack")


class _BacklogSampler(Watcher):
    def __init__(self, outcome: Outcome) -> None:
        self._outcome = outcome

    def on_slot(self, slot: int, feedback: Feedback, sender: int) -> None:
        outcome = self._outcome
        due = min(SAMPLES, SAMPLES * (slot + 1) // max(1, outcome.sampled_slots))
        if missing := due - len(outcome.backlog):
            outcome.backlog += [outcome.queued] * missing


def simulate_on_link(scenario: Scenario) -> Outcome:
    """What a hub would log of a noisy line is left out: a sweep is asked to try such lines."""
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        return asyncio.run(_run(scenario))
    finally:
        log.setLevel(level)


async def _run(scenario: Scenario) -> Outcome:
    run = whole_run(scenario)
    channel = run.channel
    assert isinstance(channel, HubChannel) and channel.truth
    outcome = Outcome(list(channel.traffic.accounts.values()))
    outcome.sampled_slots = sampled_slots(scenario)
    channel.add_watcher(_BacklogSampler(outcome))
    report = await run.play()
    if run.errors:
        raise MacstackError(run.errors[0])
    outcome.slots = report.slots
    is_hidden = channel.network.hides_collisions
    outcome.collisions = channel.truth.collisions if is_hidden else report.collisions
    outcome.seconds = report.virtual_seconds or 0
    outcome.delays_us = sum(channel.stopwatch.delays.values(), Counter())
    return outcome
