"""Each node's queue and delay over time, in a fixed amount of memory."""

from collections import deque

import msgspec

from macstack.core.frames import is_test
from macstack.lockstep.frames import Data
from macstack.protocols.base import COLLISION, Feedback
from macstack.runner.throttle import Throttle
from macstack.sim.channel import Channel
from macstack.sim.watcher import Mark, ShownFrame, Watcher

SAMPLES = 200  # in a chart
STRIDES = (1, 10, 100, 1000)  # slots between two samples; each divides the next
SHORTEST_STRIDE_AT_FULL_SPEED = 10  # a sample of every slot would slow the run


class Sample(msgspec.Struct):
    """As things stood before a slot."""

    slot: int
    collisions: int  # so far
    queues: list[int]
    delays: list[int]


class Charts(Watcher):
    """A node's delay is the wait of its oldest packet, so it grows while the node starves.

    The channel cannot see a program's queue. A program's delay is that of its latest packet.
    """

    def __init__(self, channel: Channel, throttle: Throttle | None) -> None:
        self._throttle = throttle
        self._hub = channel.hub
        self._queues = [account.queue for account in channel.traffic.accounts.values()]
        self._delays_of_programs = [0] * len(self._queues)
        self._samples = {stride: deque[Sample](maxlen=SAMPLES) for stride in STRIDES}

    def on_frame(self, slot: int, node: int, frame: ShownFrame, mark: Mark) -> None:
        if mark is Mark.SUCCESS and type(frame) is Data and not is_test(frame):
            self._delays_of_programs[node - 1] = frame.age

    def on_slot(self, slot: int, feedback: Feedback, sender: int) -> None:
        is_at_full_speed = self._throttle and self._throttle.is_at_full_speed
        if is_at_full_speed and self._hub.slot % SHORTEST_STRIDE_AT_FULL_SPEED:
            return
        sample = self._sample()
        for stride, samples in self._samples.items():
            if sample.slot % stride:
                break
            samples.append(sample)

    def samples(self, stride: int) -> list[Sample]:
        """The last is of this moment."""
        now = self._sample()
        first = now.slot - SAMPLES * stride
        earlier = [sample for sample in self._samples[stride] if first <= sample.slot < now.slot]
        return [*earlier, now]

    def _sample(self) -> Sample:
        slot = self._hub.slot
        pairs = zip(self._queues, self._delays_of_programs, strict=True)
        delays = [slot - queue[0] if queue else delay for queue, delay in pairs]
        return Sample(slot, self._hub.tally[COLLISION], list(map(len, self._queues)), delays)
