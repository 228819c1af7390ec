"""A run that can never end fails, and one that only takes long does not."""

import asyncio
import threading

import pytest

import macstack
from macstack import MacstackError, Simulation
from macstack.virtual import loop
from macstack.virtual.simulation import run_test


@pytest.fixture(autouse=True)
def no_wait_for_the_threads_of_pytest(monkeypatch):
    monkeypatch.setattr(loop, "OUTSIDE_TIMEOUT_S", 0.01)


async def tick():
    while True:
        await asyncio.sleep(1)


def test_a_deadlock_is_named_at_once():
    async def main():
        await asyncio.Event().wait()

    with pytest.raises(MacstackError, match=r"(?s)at 0.000 s: nothing is left.*for Event.wait"):
        Simulation().run(main())


def test_each_task_is_named_with_what_it_waits_for_while_the_hub_goes_on():
    simulation = Simulation()

    async def on_the_wrong_network():
        async with macstack.join(simulation.port(), 2, network=7):
            pass

    async def main():
        async with macstack.hub(simulation.port(), nodes=2, id=1) as gateway:
            sensor = asyncio.create_task(on_the_wrong_network(), name="sensor")
            await anext(gateway)
            await sensor

    with pytest.raises(MacstackError) as failure:
        simulation.run(main())
    heading, *lines = str(failure.value).splitlines()
    assert "no task of the program has woken for 60s" in heading and simulation.now < 100
    assert [line.rpartition(".<locals>.")[2] for line in lines if line[0] != " "] == [
        "main waits",
        "on_the_wrong_network (sensor) waits",
    ]
    assert lines[1].endswith(": await anext(gateway)") and "test_watchdog.py:" in lines[1]
    assert lines[2] == "  for Endpoint.__anext__"


def test_a_busy_background_task_does_not_hide_a_wait_in_vain():
    async def main():
        ticking = asyncio.create_task(tick())
        await asyncio.Event().wait()
        await ticking

    with pytest.raises(MacstackError, match="only background tasks have run for 600s"):
        Simulation().run(main())


def test_only_a_test_has_a_limit_and_a_timeout_lifts_it():
    async def long():
        for _ in range(2000):
            await asyncio.sleep(1)

    async def main():
        await asyncio.gather(long(), long())

    async def with_timeout():
        async with asyncio.timeout(3000):
            await main()

    Simulation().run(main())
    run_test(Simulation(), with_timeout())
    with pytest.raises(MacstackError, match=r"the test has run for 600s.*asyncio.timeout"):
        run_test(Simulation(), main())


def test_a_long_sleep_in_the_background_is_waited_for():
    simulation = Simulation()

    async def main():
        event = asyncio.Event()
        asyncio.get_running_loop().call_later(1000, event.set)
        async with macstack.hub(simulation.port(), nodes=2, id=1, slot_time="1s"):
            await event.wait()

    simulation.run(main())
    assert simulation.now > 1000


def test_a_thread_that_never_ends_is_named(monkeypatch):
    monkeypatch.setattr(loop, "THREAD_TIMEOUT_S", 0.05)
    release = threading.Event()
    with pytest.raises(MacstackError, match="a job in a thread does not end"):
        Simulation().run(asyncio.to_thread(release.wait))
    release.set()
