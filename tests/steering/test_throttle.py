"""The timing of pauses and of a set speed, in simulated time."""

import asyncio

import pytest

from macstack import Scenario
from macstack.runner.emulation import Emulation
from macstack.runner.launcher import plan_launch
from tests.simulated_time import Loop, Timer


def play(steer, slots=1000):
    async def main():
        scenario = Scenario(link="memory")
        run = Emulation(scenario, plan_launch(scenario, slots, []), Timer())
        run.throttle.set_speed(20)
        report, _ = await asyncio.gather(run.play(), steer(run))
        return report

    with asyncio.Runner(loop_factory=Loop) as runner:
        return runner.run(main())


def test_a_pause_is_not_made_up_for_and_does_not_count():
    async def steer(run):
        await asyncio.sleep(10)
        run.throttle.pause()
        assert run.channel.slot == pytest.approx(200, abs=2)
        await asyncio.sleep(600)
        run.throttle.resume()
        await asyncio.sleep(10)
        assert run.channel.slot == pytest.approx(400, abs=3)

    assert play(steer).slots_per_second == pytest.approx(20, rel=0.01)


def test_steps_add_up_and_ignore_the_speed():
    async def steer(run):
        run.throttle.step(300)
        run.throttle.step(7)
        await asyncio.sleep(1)
        assert run.channel.slot == 307 and run.throttle.is_paused
        run.stop()

    assert play(steer).interrupted
