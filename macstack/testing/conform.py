"""Judges a device. Each check runs twice, with the device and with a Python node in its place,
and the two runs must agree in every slot."""

import asyncio
from collections.abc import AsyncIterator, Coroutine, Iterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from macstack.core.frames import FLAG_LAST, is_test
from macstack.errors import InputError, MacstackError
from macstack.lockstep.frames import Data, Hello
from macstack.scenario.scenario import Scenario
from macstack.sim.agent_frames import Status
from macstack.sim.watcher import Mark, ShownFrame, Watcher
from macstack.testing import rules
from macstack.testing.checks import Check, checks
from macstack.testing.rules import Mismatch, Rule
from macstack.testing.stepped import SteppedNetwork
from macstack.text import count, duration

REAL_TIME_SLOTS = 40
LATE_SHARE = 0.1  # of the answers; the host's own scheduling can make a few late
SHOWN_BYTES = 8  # of a payload
APPLICATION_SENDS = (
    "its application sends packets during the check, so its turns cannot be compared: check a build"
    " that sends only at its start, or when it is asked to"
)


@dataclass(frozen=True, slots=True)
class Subject:
    port: str
    node: int
    base: Scenario  # with the size, protocol and baud rate to use
    slot_time: str
    captures: Path | None


class Verdict(NamedTuple):
    check: str
    passed: bool
    detail: str


def conform(subject: Subject) -> Iterator[Verdict]:
    """Stops after `joining` if that fails, since nothing else can be tried."""
    try:
        hello = asyncio.run(_join(subject))
    except InputError:
        raise
    except MacstackError as error:
        yield failure("joining", rules.GREETING, error)
        return
    yield Verdict("joining", True, f"up to {hello.max_nodes} nodes and {hello.max_payload} bytes")
    for check in checks(subject.base, subject.node, hello.max_payload):
        yield _judge(check.name, check.rule, _compare(subject, check))
    yield _judge("answer time", rules.IN_TIME, _answer_time(subject))


def failure(name: str, rule: Rule, error: MacstackError) -> Verdict:
    if str(error) == APPLICATION_SENDS:  # which breaks no rule
        return Verdict(name, False, APPLICATION_SENDS)
    own_rule = error.rule if isinstance(error, Mismatch) else None
    stop = "" if str(error).endswith("?") else "."
    return Verdict(name, False, f"{error}{stop} {own_rule or rule}")


def _judge(name: str, rule: Rule, check: Coroutine[Any, Any, str]) -> Verdict:
    """A check returns what it saw, or raises what was wrong."""
    try:
        return Verdict(name, True, asyncio.run(check))
    except MacstackError as error:
        return failure(name, rule, error)


@asynccontextmanager
async def _with_device(
    subject: Subject, name: str, scenario: Scenario
) -> AsyncIterator[SteppedNetwork]:
    capture = None
    if subject.captures:
        capture = subject.captures / f"{name.replace(' ', '-')}.pcapng"
    async with SteppedNetwork(
        replace(scenario, attach={subject.node: subject.port}), capture
    ) as stepped:
        # Opening its port resets some boards, so what it sends at its start can come each time.
        if (await _status(stepped, subject.node)).queued:
            stepped.empty_queue(subject.node)
        yield stepped


async def _status(stepped: SteppedNetwork, node: int) -> Status:
    try:
        return await stepped.query(node)
    except MacstackError as error:
        raise Mismatch(str(error), rules.STATUS) from None


async def _join(subject: Subject) -> Hello:
    async with _with_device(subject, "joining", subject.base) as stepped:
        return stepped.hello(subject.node)


class _Transmission(NamedTuple):
    data: Data
    mark: Mark


class _Transmissions(Watcher):
    """Those of one node, by slot."""

    def __init__(self, node: int) -> None:
        self.by_slot: dict[int, _Transmission] = {}
        self._node = node

    def on_frame(self, slot: int, node: int, frame: ShownFrame, mark: Mark) -> None:
        if node == self._node and type(frame) is Data:
            self.by_slot[slot] = _Transmission(frame, mark)


async def _play(check: Check, stepped: SteppedNetwork, node: int) -> dict[int, _Transmission]:
    transmissions = _Transmissions(node)
    stepped.channel.add_watcher(transmissions)
    await check.script(stepped, node)
    return transmissions.by_slot


async def _compare(subject: Subject, check: Check) -> str:
    node = subject.node
    async with SteppedNetwork(check.scenario) as model:
        expected = await _play(check, model, node)
        expected_status = await model.query(node)
    async with _with_device(subject, check.name, check.scenario) as real:
        actual = await _play(check, real, node)
        for (slot, feedback, _), (_, real_feedback, _) in zip(model.trace, real.trace, strict=True):
            _compare_slot(slot, expected.get(slot), actual.get(slot))
            if real_feedback != feedback:
                problem = f"expected the feedback {feedback}, and got {real_feedback}"
                raise Mismatch(f"slot {slot}: {problem}")
        status = await _status(real, node)
    slots = len(real.trace)
    _compare_counters(slots, expected_status, status)
    return f"{slots} slots, {len(actual)} sent, {status.received} received"


def _compare_slot(slot: int, expected: _Transmission | None, actual: _Transmission | None) -> None:
    def mismatch(right: object, wrong: object, rule: Rule | None = None) -> Mismatch:
        return Mismatch(f"slot {slot}: expected {right}, and got {wrong}", rule)

    if actual and not is_test(actual.data):
        raise MacstackError(APPLICATION_SENDS)
    if not expected and not actual:
        return
    if not expected:
        raise mismatch("no Data from it", "Data")
    if not actual:
        raise mismatch("its Data", "none")
    right = expected.data
    wrong = actual.data
    if (wrong.dst, wrong.payload) != (right.dst, right.payload):
        raise mismatch(_packet(right, wrong), _packet(wrong, right), rules.TEST_PACKETS)
    if (wrong.flags & FLAG_LAST) != (right.flags & FLAG_LAST):
        raise mismatch(f"the flags {right.flags}", wrong.flags, rules.LAST_FLAG)
    if actual.mark is Mark.REPEAT and expected.mark is not Mark.REPEAT:
        raise mismatch("a new seq", f"{wrong.seq} again", rules.NEXT_SEQ)


def _packet(data: Data, other: Data) -> str:
    """With its bytes from the first in which the two differ."""
    pairs = list(zip(data.payload, other.payload, strict=False))
    start = next((i for i, (own, others) in enumerate(pairs) if own != others), len(pairs))
    text = f"{count(len(data.payload), 'byte')} for node {data.dst}"
    if shown := data.payload[start : start + SHOWN_BYTES]:
        text += f" with {shown.hex(' ')} from byte {start} on"
    return text


def _compare_counters(slots: int, expected: Status, actual: Status) -> None:
    for name in ("received", "duplicates", "checksum"):
        right = getattr(expected, name)
        wrong = getattr(actual, name)
        if wrong != right:
            problem = f"expected {name} {right} in its Status, and got {wrong}"
            raise Mismatch(f"by slot {slots}: {problem}", rules.RECEIVING)


async def _answer_time(subject: Subject) -> str:
    scenario = replace(subject.base, slot_time=subject.slot_time)
    async with _with_device(subject, "answer time", scenario) as stepped:
        stepped.offer(subject.node, REAL_TIME_SLOTS)
        await stepped.step(REAL_TIME_SLOTS)
        report = await stepped.report()
    node = report.nodes[subject.node - 1]
    if not node.answer_time_us:
        raise MacstackError("slot 0: expected an answer in real time, and got none")
    median = duration(node.answer_time_us.p50 / 1e6)
    slowest = duration(node.answer_time_us.max / 1e6)
    detail = f"median {median}, slowest {slowest}, in slots of {subject.slot_time}"
    late = report.late_slots - report.skipped_slots
    if late > LATE_SHARE * REAL_TIME_SLOTS:
        first = stepped.first_late_slot()
        problem = f"expected an answer, and it was late, as in {late} of {report.slots}"
        raise MacstackError(f"slot {first}: {problem}; {detail}")
    if not node.delivered:
        raise MacstackError("expected its Data in real time, and got none")
    return detail
