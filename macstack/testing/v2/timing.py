"""The checks that involve time. None of them takes one slow answer for a fault."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from copy import deepcopy
from statistics import median
from typing import NamedTuple

from macstack.core import frames as v2
from macstack.lockstep.codec import Frame, encode, wire_size
from macstack.sim.agent_frames import MIN_TEST_PAYLOAD
from macstack.testing.rules import Mismatch
from macstack.testing.v2.comparison import describe
from macstack.testing.v2.network import RARE_SILENCE, Network
from macstack.text import duration

GUARD = 0.02  # seconds
CLOCK_TOLERANCE = 0.1  # of the device's clock
BUSY = 0.06  # seconds; a guard cannot be much longer
BUSY_TRIES = 8
WRONG_TRIES = 3  # of those, since the bytes can be held up on their way
TIMED_ANSWERS = 40
FOLLOWING_BYTES = b"\xff\xff\xff"


def _microseconds(seconds: float) -> int:
    return round(seconds * 1e6)


async def guard(network: Network) -> str:
    def check_delay(answer: str) -> None:
        delay = network.device.delay
        if delay < GUARD * (1 - CLOCK_TOLERANCE):
            raise Mismatch(
                f"expected its {answer} after the guard of {duration(GUARD)},"
                f" and got it after {duration(delay)}"
            )

    await network.start(guard=_microseconds(GUARD))
    network.offer(network.id, 3)
    for seq in range(1, 4):
        await network.say(network.announce(network.id))
        check_delay("Here")
        await network.say(network.packet(seq))
        check_delay("Ack")
        await network.next_try()
        check_delay("Data")
    return f"it waits for a guard of {duration(GUARD)}"


async def answer_time(network: Network) -> str:
    await network.start(nodes=max(network.id, 2))
    network.offer(network.id, TIMED_ANSWERS)
    delays = []
    for _ in range(TIMED_ANSWERS):
        await network.next_try()
        delays.append(network.device.delay)

    detail = f"median {duration(median(delays))}, slowest {duration(max(delays))}"
    exchange = wire_size(v2.Beacon) + wire_size(v2.Data, MIN_TEST_PAYLOAD)
    limit = network.subject.answer_time
    if median(delays) > limit + network.device.port.link.airtime(exchange):
        raise Mismatch(f"expected its answers within {duration(limit)}, and got a {detail}")
    return detail


# Late answers.


class _Backlog(NamedTuple):
    """What waits in the input of a busy device. It would answer the last frame if in time."""

    frames: list[Frame]
    after: bytes = b""


async def _beacon_and_more(network: Network) -> _Backlog:
    network.offer(network.id, 1)
    while not network.device.would_answer(network.hub.beacon()):
        await network.slot()
    return _Backlog([network.hub.beacon()], FOLLOWING_BYTES)


async def _data_and_more(network: Network) -> _Backlog:
    return _Backlog([network.packet(seq=1)], FOLLOWING_BYTES)


async def _idle_slot(network: Network) -> _Backlog:
    while True:
        network.offer(network.id, 1)
        after_idle_slot = deepcopy(network.hub)
        after_idle_slot.close_slot()
        beacons: list[Frame] = [network.hub.beacon(), after_idle_slot.beacon()]
        if network.device.would_answer(*beacons):
            return _Backlog(beacons)
        await network.slot()


_BACKLOGS = {
    "a beacon that three bytes had followed": _beacon_and_more,
    "Data that three bytes had followed": _data_and_more,
    "a beacon that had waited in its input behind a whole idle slot": _idle_slot,
}


async def late_answers(network: Network) -> str:
    """A device that reads each byte as it comes is never late, so it has to be kept busy."""
    for name, make_backlog in _BACKLOGS.items():
        if not await _is_silent_when_busy(network, name, make_backlog):
            return "not reached: it could not be kept busy while the frames arrived"
    return "it stays silent"


async def _is_silent_when_busy(
    network: Network, name: str, make_backlog: Callable[[Network], Awaitable[_Backlog]]
) -> bool:
    """Returns False if the tries could not tell."""
    wrong_tries = 0
    for _ in range(BUSY_TRIES):
        await network.start()
        answers = await _send_while_busy(network, await make_backlog(network))
        if answers is None:
            continue
        if not answers:
            return True
        wrong_tries += 1
        if wrong_tries == WRONG_TRIES:
            raise Mismatch(f"after {name}: expected silence, and got {describe(answers[0])}")
    return False


async def _send_while_busy(network: Network, backlog: _Backlog) -> list[Frame] | None:
    """A call with a long guard keeps the device from its input. Returns what it sent after its
    Here, or None if the backlog may not have arrived in that time."""
    device = network.device
    call = network.announce(network.id)._replace(
        guard=_microseconds(BUSY), answer_time=round(BUSY / v2.ANSWER_TIME_UNIT_S)
    )
    await device.query()
    began = time.perf_counter()
    device.write(call)
    await asyncio.sleep(device.port.link.airtime(wire_size(v2.Announce)) + BUSY / 3)
    device.write(*backlog.frames, after=backlog.after)
    airtime = device.port.link.airtime(len(encode(backlog.frames) + backlog.after))
    was_in_time = time.perf_counter() + airtime < began + BUSY

    first = await device.port.receive(airtime + 4 * BUSY)
    await asyncio.sleep(RARE_SILENCE)
    answers, _ = await device.query()
    return answers if was_in_time and type(first) is v2.Here else None
