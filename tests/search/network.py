"""A hub and three nodes on a Simulation, and all that can happen to them."""

import asyncio
from collections import defaultdict, deque

import macstack
from macstack.core.frames import unpack
from macstack.core.framing import Cobs
from macstack.core.kiss import Kiss
from macstack.core.machine import drain
from tests.search.ledger import Ledger
from tests.search.programs import HUB, PROGRAMS, PythonProgram

IDS = (HUB, 2, 3, 4)
ABSENT = 5
SLOT_S = 0.003  # roughly
JOIN_SLOTS = 100
LAST_FAULTS_S = 2  # for those that still wait for their frame
LONGEST_SEND_S = 120  # once the faults are over


class Network:
    """`kinds` names the program of each id. With `boot`, that is each program's first boot id."""

    def __init__(self, kinds, protocol="cima", boot=None, **settings):
        self.sim = macstack.Simulation(keep_frames=0, **settings)
        self.ledger = Ledger()
        self.kinds = dict(zip(IDS, kinds, strict=True))
        self.ports = {id: self.sim.port() for id in IDS}
        self.programs = {}  # those that run, by id
        self.has_had_faults = False
        self.slow_readers = set()
        self._protocol = protocol
        self._first_boots = dict.fromkeys(IDS, boot) if boot is not None else {}
        self._tasks = {}
        self._faults_end_at = 0
        self._cuts = dict.fromkeys(IDS, 0)
        self._holds = {}  # by id
        self._triggers = defaultdict(list)  # actions, by a packet's number and a kind of frame
        self._latest_number = None  # of the latest Data that was heard
        self._sent_in_slot = []
        self._framing = Kiss() if settings.get("link") == "radio" else Cobs()
        self.sim.port().hear = self._overhear
        self.sim.drop(self._note_sent, count=None)
        self.sim.start(self._boot_all())
        self.wait(JOIN_SLOTS)

    def wait(self, slots):
        self.sim.run(asyncio.sleep(slots * SLOT_S))

    def do(self, action, *args):
        """Call one of the methods below from plain code."""

        async def call():
            return action(*args)

        return self.sim.run(call())

    # Programs.

    def send(self, id, to):
        """Returns its story, or None if the sender is down."""
        if id not in self.programs:
            return None
        story = self.ledger.add(self.programs[id], to)
        story.sender.send(story.number, to)
        return story

    def read_slowly(self, id, slots):
        if id in self.programs and not self.programs[id].is_released:
            self.programs[id].read_pause_s = slots * SLOT_S
            self.slow_readers.add(id)

    def after(self, story, kind, action):
        """Act at the end of the first frame of this kind since the packet's first Data."""
        self._triggers[story.number, kind].append(action)

    # Faults. Each ends by itself.

    def cut(self, id, slots):
        self._cuts[id] += 1
        self.ports[id].cut()
        self._end_fault(slots, self._restore, id)

    def stall(self, id, slots):
        self.ports[id].stall(slots * SLOT_S)
        self._end_fault(slots, lambda: None)

    def hold(self, id, slots):
        if id != HUB and id not in self._holds and slots:
            self._holds[id] = Hold(self.ports[id], slots)
            self._end_fault(0, lambda: None)

    def crash(self, id, slots):
        if id in self.programs:
            self._kill(id)
            self._end_fault(slots, self._boot, id)

    def drop(self, kind, id, count):
        """The node misses the next frames of this kind, within 100 slots."""
        until = self.sim.now + 100 * SLOT_S
        at = self.ports[id]
        self.sim.drop(lambda frame: frame.kind == kind and frame.time < until, count, at=at)
        self._end_fault(100, lambda: None)

    def leap(self, slots):
        """To the nodes it is as if they had all been cut off for so many slots."""
        hub = self.programs.get(HUB)
        if type(hub) is PythonProgram and hub.endpoint:
            counter = hub.endpoint._socket.driver.hub.slots
            counter.wire_slot = (counter.wire_slot + slots) % 2**32
            self._end_fault(0, lambda: None)

    # The end.

    def check_recovery(self):
        """Once the faults are over, every send ends, and then each node gets a packet through."""
        self.sim.run(self._recover())
        self.ledger.check()

    def close(self):
        self.sim.close()

    async def _recover(self):
        await self._until_all_sends_end(LAST_FAULTS_S)
        self._triggers.clear()
        await asyncio.sleep(self._faults_end_at - self.sim.now + SLOT_S)
        while self._holds:
            self._holds.popitem()[1].end()
        for program in self.programs.values():
            program.read_pause_s = 0
        await self._until_all_sends_end(LONGEST_SEND_S)
        assert not self.ledger.open, f"{next(iter(self.ledger.open.values()))} has no fate"
        for id, to in zip(IDS, (*IDS[1:], HUB), strict=True):
            await self._get_through(id, to)
        for id in IDS:
            self._kill(id)

    async def _get_through(self, id, to):
        """A node that has only just started may take a first packet for one of its last life."""
        for _ in range(2):
            story = self.send(id, to)
            await self._until_all_sends_end(LONGEST_SEND_S)
            if "may have restarted" not in str(story.error):
                break
        assert story.error == "", f"after the faults, {story} has failed: {story.error}"

    async def _until_all_sends_end(self, timeout_s):
        deadline = self.sim.now + timeout_s
        while self.ledger.open and self.sim.now < deadline:
            await asyncio.sleep(SLOT_S)

    # Behind the scenes.

    async def _boot_all(self):
        for id in IDS:
            self._boot(id)

    def _boot(self, id):
        port = self.ports[id]
        if id in self._first_boots:
            boot = self._first_boots.pop(id)
            port.start_program = lambda: boot
        else:
            vars(port).pop("start_program", None)
        program = PROGRAMS[self.kinds[id]](id, port, self._protocol, self.ledger)
        self.programs[id] = program
        self._tasks[id] = asyncio.create_task(program.run())
        self._tasks[id].add_done_callback(self._raise_error)

    def _kill(self, id):
        program = self.programs.pop(id)
        self.ports[id].crash()
        self._tasks.pop(id).cancel()
        program.end()
        self.ledger.note_crash(program)

    def _raise_error(self, task):
        if not task.cancelled():
            self.ports[HUB].medium.clock.call_later(0, task.result)

    def _end_fault(self, slots, action, *args):
        self.has_had_faults = True
        self._faults_end_at = max(self._faults_end_at, self.sim.now + slots * SLOT_S)
        asyncio.get_running_loop().call_later(slots * SLOT_S, action, *args)

    def _restore(self, id):
        self._cuts[id] -= 1
        if not self._cuts[id]:
            self.ports[id].restore()

    def _note_sent(self, frame):
        """Finds the packets that the documented exceptions to "at most once" apply to."""
        if frame.kind == "Data":
            story = self._story_of(frame)
            self._sent_in_slot.append(story)
            story.may_come_again |= story.sender.id in self._holds
        if frame.kind == "Beacon":
            for story in drain(self._sent_in_slot):
                story.may_come_again |= bool(story.to) and frame.winner != story.sender.id

    def _overhear(self, data):
        """This port gets each frame last, when the others have just heard it."""
        for frame in self._framing.feed(data, unpack):
            kind = type(frame).__name__
            if kind == "Data":
                self._latest_number = self._story_of(frame).number
            for action in self._triggers.pop((self._latest_number, kind), []):
                action()
            if kind == "Beacon":
                self._holds = {id: hold for id, hold in self._holds.items() if hold.pass_slot()}

    def _story_of(self, data):
        return self.ledger.stories[int.from_bytes(data.payload, "little")]


class Hold:
    """An adapter that sends each write so many slots late. What it holds in the end is lost."""

    def __init__(self, port, slots):
        self._port = port
        self._writes = deque([b""] * slots)  # of each slot
        self._slots_left = 3 * slots
        port.write = self._keep

    def pass_slot(self):
        """Returns whether it goes on."""
        late = self._writes.popleft()
        self._writes.append(b"")
        type(self._port).write(self._port, late)
        self._slots_left -= 1
        if not self._slots_left:
            self.end()
        return self._slots_left > 0

    def end(self):
        del self._port.write

    def _keep(self, data):
        self._writes[-1] += data
