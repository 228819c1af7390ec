"""The hub's own node. It has no link: the hub's driver hands it the frames."""

import asyncio

from macstack.lockstep.client import Client
from macstack.lockstep.codec import Frame
from macstack.lockstep.frames import Presence


class OwnNode:
    """To an application it looks like a NodeDriver."""

    def __init__(self, client: Client) -> None:
        self.client = client
        self.joined = asyncio.Event()
        self._finished = asyncio.Event()

    def receive(self, frame: Frame) -> Frame | None:
        answer = self.client.receive(frame)
        if self.client.joined:
            self.joined.set()
        if self.client.finished:
            self._finished.set()
        return answer

    async def run(self) -> None:
        """Until the hub ends its run."""
        await self._finished.wait()

    def send(self, *frames: Frame) -> None:
        """Only a link of its own takes frames outside a slot."""

    async def presence(self, other: int) -> Presence | None:
        """As for any node on a shared line, nobody tells."""
        return None
