"""Works out slots and feedback from the frames on a line, for those who are not the channel.

It follows one hub or channel at a time, of either wire version. The frames of any other are
shown, and belong to no slot's exchange.
"""

from collections.abc import Callable
from typing import NamedTuple

from macstack.capture.records import RecordWriter
from macstack.capture.v1_listener import V1Listener
from macstack.capture.v2_listener import Heard, V2Listener
from macstack.core import frames as v2
from macstack.core.framing import Framing
from macstack.lockstep import frames as v1
from macstack.lockstep.codec import Frame, unpack
from macstack.net.driver import Driver

_MAX_EARLY = 64  # frames that wait for the first hub
_MAX_WAITING = 1024  # frames that wait while another hub is heard
_TAKEOVER = 16  # frames of other hubs in a row, after which the one that was followed has gone


class _Hub(NamedTuple):
    version: int
    network: int = 0


class Listener:
    """`node` is the node that listens, if it is one. With `network`, it follows no other id."""

    def __init__(self, writer: RecordWriter, node: int = 0, network: int | None = None) -> None:
        self._writer = writer
        self._node = node
        self._network = network
        self._hub: _Hub | None = None
        self._follower: V1Listener | V2Listener = V1Listener(writer, node)
        self._waiting: list[Heard] = []  # until it is clear whose line this is
        self._is_in_doubt = True
        self._frames_of_other_hubs = 0

    def hear(self, frame: Frame) -> None:
        self._waiting.append(Heard(frame, self._writer.now()))
        if hub := self._hub_that_sent(frame):
            self._note_hub(hub)
        limit = _MAX_WAITING if self._hub else _MAX_EARLY
        if not self._is_in_doubt or len(self._waiting) > limit:
            self._pass_on()

    def finish(self) -> None:
        self._pass_on()
        self._follower.finish()

    def _hub_that_sent(self, frame: Frame) -> _Hub | None:
        if type(frame) is v1.Beacon:
            return _Hub(v1.VERSION)
        if isinstance(frame, v2.Beacon | v2.Announce) and self._network in (None, frame.network):
            return _Hub(v2.VERSION, frame.network)
        return None

    def _note_hub(self, hub: _Hub) -> None:
        if hub != self._hub:
            self._frames_of_other_hubs += 1
            if not self._hub or self._frames_of_other_hubs >= _TAKEOVER:
                self._follow(hub)
        self._is_in_doubt = hub != self._hub
        if not self._is_in_doubt:
            self._frames_of_other_hubs = 0

    def _follow(self, hub: _Hub) -> None:
        if hub.version == v2.VERSION:
            self._follower.finish()
            self._follower = V2Listener(self._writer, self._node, hub.network)
        elif self._hub:
            self._follower.finish()
            self._follower = V1Listener(self._writer, self._node)
        self._hub = hub

    def _pass_on(self) -> None:
        for heard in self._waiting:
            if isinstance(self._follower, V2Listener):
                self._follower.hear(heard)
            else:
                self._follower.hear(heard.frame)
        self._waiting.clear()
        self._is_in_doubt = False


def tap_frames(driver: Driver, hear: Callable[[Frame], None]) -> None:
    """Show the frames of both directions on a node's link to this function."""
    framings: dict[bool, Framing] = {}  # by direction

    def tap(data: bytes, was_sent: bool) -> None:
        if was_sent not in framings:
            framings[was_sent] = type(driver.link.port.framing)()
        for frame in framings[was_sent].feed(data, unpack):
            hear(frame)

    driver.tap = tap
