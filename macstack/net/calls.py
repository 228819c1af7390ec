"""What a hub asks between two slots: who is there, and how long each takes to answer."""

from macstack.core import strangers
from macstack.core.frames import NEW_NODES, NOBODY, Here
from macstack.core.slots import Hub
from macstack.lockstep import frames as v1
from macstack.lockstep.codec import Frame
from macstack.net.hub_port import HubPort
from macstack.net.line import Heard
from macstack.sim.agent_frames import Status

HELLO_JUNK = 47  # bytes; overlapping Hellos leave more, and the damaged echo of an Invite less


class Caller:
    def __init__(self, hub: Hub, port: HubPort) -> None:
        self._hub = hub
        self._port = port
        self._times = port.times
        self._garbled_invites = 0  # in a row

    async def call(self, called: int, is_expected: bool = False) -> None:
        """Send an Announce, and hear who answers it. An expected node gets the long wait."""
        port = self._port
        times = self._times
        may_be_slow = is_expected or called == NEW_NODES or called in port.roll_call.present
        await port.send([self._hub.announce(called, times.wait)])
        if called == NOBODY:
            return
        silence = times.patience if may_be_slow else times.wait_for_new_node
        answers = await self.answers(silence, called)
        is_garbled = port.health.is_garbled
        if is_garbled and called == NEW_NODES:
            times.of_new_nodes = answers[-1].began - port.line.sent_until
        elif is_garbled and await self._call_nobody():
            return  # the line is garbled anyway, which says nothing about this node
        heres = [heard.frame for heard in answers if type(heard.frame) is Here]
        port.roll_call.end_call(called, heres, is_garbled)
        if called == NEW_NODES and not port.is_radio:
            await self._look_for_version_1()

    async def answers(self, silence: float, node: int = NOBODY) -> list[Heard]:
        """To the frame that was just sent. Once `node` has answered, the wait is the usual one."""
        answers = []
        limit = self._port.limit(silence)
        while heard := await self._port.receive(silence, limit):
            answers.append(heard)
            if not isinstance(heard.frame, Here | Status):
                continue
            if self._port.is_radio:  # any other answer has collided with this one
                break
            if heard.frame.src == node:
                silence = self._times.wait
        return answers

    async def _look_for_version_1(self) -> None:
        """Such a device waits in silence for beacons that never come, but it answers an Invite."""
        await self._call_nobody(v1.Invite(v1.NO_TOKEN))
        if self._port.health.junk >= HELLO_JUNK and not await self._call_nobody():
            self._garbled_invites += 1
        else:
            self._garbled_invites = 0
        if self._garbled_invites == 2:
            self._port.health.note("version 1", strangers.SEVERAL_OF_VERSION_1)

    async def _call_nobody(self, *more: Frame) -> bool:
        """Returns whether garbled bytes came all the same."""
        await self._port.send([self._hub.announce(NOBODY, self._times.wait), *more])
        await self.answers(self._times.wait)
        return self._port.health.is_garbled
