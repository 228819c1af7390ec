import asyncio
import time

from macstack.net.event_loop import sharpen_loop_clock

STEP = 0.0156


class WindowsLoop(asyncio.SelectorEventLoop):
    """It has the clock that Windows gives Python 3.11."""

    def __init__(self):
        super().__init__()
        self._clock_resolution = STEP

    def time(self):
        return time.monotonic() // STEP * STEP


async def shortest_wait(prepare):
    """A busy loop looks at its timers all the time, and so runs them as early as it may."""

    async def stay_busy():
        while True:
            await asyncio.sleep(0)

    prepare()
    busy = asyncio.create_task(stay_busy())
    waits = []
    for _ in range(50):
        began = time.perf_counter()
        await asyncio.sleep(0.002)
        waits.append(time.perf_counter() - began)
    busy.cancel()
    return min(waits)


def test_no_timer_fires_early_on_a_coarse_clock():
    with asyncio.Runner(loop_factory=WindowsLoop) as runner:
        assert runner.run(shortest_wait(lambda: None)) < 0.001
        assert runner.run(shortest_wait(sharpen_loop_clock)) >= 0.00199
