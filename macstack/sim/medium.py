"""What a run needs from whatever carries frames between its channel and the nodes."""

import asyncio
import logging
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable

from macstack.core.health import ADVICE, Health
from macstack.sim.channel import Channel
from macstack.text import count

# Told the node and the slot of each answer to a beacon.
AnswerListener = Callable[[int, int], None]


log = logging.getLogger("macstack")

COLLISION_FREE = ("cima", "cima-last", "tdma")  # also soon after a fault
MAX_FAILURES = 2000
MAX_KINDS_OF_REFUSAL = 50


class Medium(ABC):
    """A link to each node (LinkServer), or one line that all share (BusDriver, HubMedium)."""

    channel: Channel
    shortest_slot = 0.0

    def __init__(self) -> None:
        self.failures: list[str] = []  # of nodes
        self.refusals: Counter[str] = Counter()
        self.is_closed = False
        self.news = asyncio.Event()
        self.on_answer: AnswerListener | None = None

    @abstractmethod
    async def roll_call(self) -> set[int]:
        """Wait a moment for news, and name the nodes that are ready for the first slot."""

    @abstractmethod
    async def collect(self, timeout_s: float, final: bool) -> set[int]:
        """Hand out what is still on its way, and read the nodes' counters. Names who gave them.

        With `final`, a last beacon tells the last slot's feedback, and no slot may follow.
        """

    @abstractmethod
    def may_ignore_query(self, node: int) -> bool:
        """Whether a node that has given no counters at the end may be well all the same."""

    @abstractmethod
    def close(self, done: bool) -> None:
        """With `done` the nodes are told to exit. Otherwise they wait for a new channel."""

    @abstractmethod
    def why_not_heard(self, node: int) -> str:
        """What is known of why a node has not joined, or does not answer."""

    def refused_nodes(self) -> set[int]:
        """Those whose attached device was turned away."""
        return set()

    def warnings(self) -> list[str]:
        """What was found wrong with the medium itself."""
        return []

    def report_answers_to(self, listener: AnswerListener) -> None:
        self.on_answer = listener

    async def wait_for_news(self, seconds: float) -> None:
        timer = asyncio.get_running_loop().call_later(seconds, self.news.set)
        try:
            await self.news.wait()
        finally:
            timer.cancel()
            self.news.clear()

    def lose(self, node: int, what: str, cause: str = "") -> None:
        """Go on without a node. `what` is what it did, as in "closed its link"."""
        if node in self.channel.roster.lost:
            return
        self.channel.disconnect(node, lost=True)
        message = f"node {node} {what} (slot {self.channel.slot})"
        if cause:
            message += f": {cause}"
        log.warning("%s", message)
        self.failures.append(message)
        del self.failures[:-MAX_FAILURES]
        self.news.set()

    def note_refusal(self, who: str, why: str) -> None:
        """Count it, and tell the user of the first of its kind."""
        if why not in self.refusals:
            if len(self.refusals) < MAX_KINDS_OF_REFUSAL:
                log.warning("refused %s: %s", who, why)
            else:
                why = "other reasons"
        self.refusals[why] += 1


def line_warnings(health: Health, channel: Channel) -> list[str]:
    """What was found wrong with a shared line."""
    is_often_garbled = health.garbled_slots > channel.slot / 10
    if is_often_garbled and channel.network.protocol in COLLISION_FREE and not health.findings:
        return [f"{count(health.garbled_slots, 'slot')} held garbled bytes: {ADVICE}"]
    return list(health.findings.values())


def why_garbled(health: Health) -> str:
    if not health.garbled_slots:
        return ""
    return f"{count(health.garbled_slots, 'slot')} held bytes too garbled to tell who sent them"
