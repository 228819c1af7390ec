"""Judges a device on wire version 2, with the Python node as the model of what is right."""

import asyncio
from collections.abc import Iterator

from macstack.errors import MacstackError
from macstack.testing.conform import Verdict, failure
from macstack.testing.rules import Rule
from macstack.testing.v2.checks import CHECKS, Check
from macstack.testing.v2.joining import Joined, join
from macstack.testing.v2.network import Network
from macstack.testing.v2.port import Port, Subject
from macstack.text import count

_JOINING = Rule("a new node answers a call with Here", "Answering calls", "wire-2.md")


def conform(subject: Subject) -> Iterator[Verdict]:
    """The port stays open throughout, since opening it resets some boards."""
    port = Port()
    with asyncio.Runner() as runner:
        runner.run(port.open(subject.port, subject.baud))
        try:
            yield from _verdicts(runner, port, subject)
        finally:
            runner.run(port.close())


def _verdicts(runner: asyncio.Runner, port: Port, subject: Subject) -> Iterator[Verdict]:
    try:
        joined = runner.run(join(port, subject))
    except MacstackError as error:
        yield failure("joining", _JOINING, error)
        return
    yield Verdict("joining", True, f"node {subject.node}, up to {joined.max_payload} bytes")
    for check in CHECKS:
        yield runner.run(_judge(check, port, subject, joined))
        if not port.link.is_open:
            return


async def _judge(check: Check, port: Port, subject: Subject, joined: Joined) -> Verdict:
    network = Network(port, subject, joined)
    try:
        if detail := await check.script(network):
            return Verdict(check.name, True, detail)
        status = await network.device.compare_counters("at the end")
    except MacstackError as error:
        return failure(check.name, Rule(check.rule, check.section, "wire-2.md"), error)
    answers = count(network.device.answers, "answer")
    detail = f"{answers}, {count(network.device.silences, 'silence')}, {status.received} received"
    return Verdict(check.name, True, detail)
