"""What a hub does with every frame, in a slot or between two: it checks, times and shows it."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from macstack.core import frames as v2
from macstack.core import strangers
from macstack.core.answer_times import FIRST_BYTES, AnswerTimes
from macstack.core.counters import wrap
from macstack.core.frames import Damaged, protocol_name
from macstack.core.health import BusHealth
from macstack.core.radio_times import RadioTimes
from macstack.core.roll_call import ON_A_LINE, ON_A_RADIO, RollCall
from macstack.core.slots import HubSettings
from macstack.lockstep.codec import Frame, size_of, wire_size
from macstack.lockstep.realtime import Timer
from macstack.net.line import Heard, Line
from macstack.net.links.link import SerialOptions, airtime
from macstack.net.own_node import OwnNode

LONGEST_HELLO = 128  # bytes, from a device of version 1


@dataclass(frozen=True, slots=True)
class HubTimes:
    """In seconds."""

    answer_time: float | None = None  # None finds it from the answers
    slot_time: float | None = None  # the shortest slot
    is_radio: bool = False  # then a frame shows only once it has ended, and may be long on its way


class _Question(NamedTuple):
    """A beacon or a call."""

    end: float
    size: int


class HubPort:
    """`own_node` is the hub's node, if it has one. It hears and answers without the line."""

    def __init__(
        self,
        settings: HubSettings,
        serial: SerialOptions,
        times: HubTimes,
        own_node: OwnNode | None,
        timer: Timer,
    ) -> None:
        guard = settings.guard / 1e6
        longest_frame = max(wire_size(v2.Data, settings.mtu), LONGEST_HELLO)
        self.line = Line(serial, guard, timer)
        self.health = BusHealth(protocol_name(settings.protocol))
        self.is_radio = times.is_radio
        self.times = AnswerTimes(times.answer_time, guard + airtime(FIRST_BYTES, serial.baud))
        if self.is_radio:
            self.times = RadioTimes(times.answer_time, settings.mtu)
        self.own_id = own_node.client.id if own_node else 0
        pace = ON_A_RADIO if self.is_radio else ON_A_LINE
        self.roll_call = RollCall(settings.nodes, self.own_id, self.times, self.health, pace)
        self.on_frame: Callable[[Frame], None] = lambda frame: None  # for both directions
        self._settings = settings
        self._own_node = own_node
        self._longest_frame = airtime(longest_frame, serial.baud)
        self._sender = 0  # of the latest Data since the hub sent
        self._now = timer.now
        self._in_flight_until = 0.0  # the hub's latest frame, unless somebody has answered it
        # Recent questions are kept, so that even a late answer can be timed.
        self._beacons: dict[int, _Question] = {}  # by the slot's tag
        self._calls: dict[int, _Question] = {}  # by the slot's low byte

    async def send(self, frames: Sequence[Frame]) -> Frame | None:
        """Returns what the hub's own node answers to the last frame."""
        if self.is_radio:
            # One at a time, or the wait for an answer would run while the question is in a queue.
            for frame in frames[:-1]:
                await self.send([frame])
            frames = frames[-1:]
            await asyncio.sleep(self._in_flight_until - self._now())
        await self.line.wait_for_guard()
        return self.send_at_once(frames)

    def send_at_once(self, frames: Sequence[Frame]) -> Frame | None:
        self.line.send(frames)
        self.health.forget_junk()
        self._sender = 0
        answer = None
        for frame in frames:
            question = _Question(self.line.sent_until, size_of(frame))
            self._in_flight_until = question.end + self.times.flight(question.size)
            if type(frame) is v2.Beacon:
                self._beacons[v2.tag(frame.slot)] = question
            elif type(frame) is v2.Announce and frame.called:
                self._calls[wrap(frame.slot, 8)] = question
            self.on_frame(frame)
            answer = self.tell_own_node(frame)
        return answer

    def tell_own_node(self, frame: Frame) -> Frame | None:
        return self._own_node.receive(frame) if self._own_node else None

    def limit(self, silence: float) -> float:
        """The time by which any answer has ended, however late it began."""
        return self.line.busy_until + 2 * (silence + self._longest_frame)

    async def receive(self, silence: float, limit: float) -> Heard | None:
        """As a Line does, but without the frames of strangers."""
        while heard := await self.line.receive(silence, limit):
            frame = heard.frame
            self.on_frame(frame)
            if self.is_neighbours(frame):
                self.health.note("neighbour", strangers.NEIGHBOUR)
                continue
            if complaint := strangers.complaint(frame, self._settings, self.own_id):
                self.health.note(complaint, complaint)
                continue
            if type(frame) is Damaged:
                self.health.hear_junk(frame.raw, after=self._sender)
            elif isinstance(frame, v2.Data | v2.Ack | v2.Here):
                self._note_answer(frame, heard)
            return heard
        return None

    def is_neighbours(self, frame: Frame) -> bool:
        """Several networks may share a frequency, but not a line."""
        is_foreign = isinstance(frame, v2.Frame) and frame.network != self._settings.network
        return self.is_radio and is_foreign

    def _note_answer(self, answer: v2.Data | v2.Ack | v2.Here, heard: Heard) -> None:
        self.roll_call.note_heard(answer.src)
        self._in_flight_until = 0
        question = None
        if type(answer) is v2.Data:
            self._sender = answer.src
            self.roll_call.note_sender(answer.src)
            question = self._beacons.get(answer.slot)
        elif type(answer) is v2.Here:
            question = self._calls.get(answer.slot)
        if question and isinstance(self.times, RadioTimes):
            size = question.size + size_of(answer)
            self.times.note_exchange(answer.src, max(heard.ended - question.end, 0), size)
        elif question:
            self.times.note(answer.src, heard.began - question.end)
