"""The C core answers seeded, erratic channels and applications exactly as release 1.0.0 did.

DIGESTS were recorded from that release's core, and must never be recorded from a later one.
To find where the two differ, or to try more seeds, give this file a copy of that core:

    python -m tests.firmware.test_released_behaviour OLD/firmware_sim/core 500
"""

import hashlib
import random
import sys
import tempfile
from pathlib import Path

import pytest

from macstack.core.frames import BROADCAST
from macstack.lockstep import frames as wire
from macstack.lockstep.codec import encode
from macstack.sim.agent_frames import Offer, Query, Reset
from macstack.sim.network import Mode
from tests.firmware.scripted import compile_scripted, scripted_node

pytestmark = pytest.mark.needs("cc")

LIMITS = {
    "default": [],
    "small": ["-DMACSTACK_MAX_NODES=5", "-DMACSTACK_QUEUE_DEPTH=3", "-DMACSTACK_MAX_PAYLOAD=20"],
}
DIGESTS = {"default": "e2debf3f563ea061", "small": "1bf145549e61e1f1"}
SEEDS = 9
STEPS = 1000
WRAP = 2**32


class Script:
    """A channel and an application that are mostly sensible, so that the node gets somewhere."""

    def __init__(self, node, seed):
        self.node = node
        self.random = random.Random(seed)
        self.slot = self.pick(0, 70_000, WRAP // 2 - 40, WRAP - 40)
        self.serial = self.pick(0, WRAP - 3)
        self.session = 1
        self.relayed = 0
        self.ack = (0, 0, 0)
        self.mode = Mode(seed % 3)
        self.change_network()
        self.reboot()

    def below(self, limit):
        """Of `random`'s methods, only random() keeps its values from one Python to the next."""
        return int(self.random.random() * limit)

    def pick(self, *values):
        return values[self.below(len(values))]

    def seldom(self, usual, *others):
        return self.pick(*others) if self.random.random() < 0.06 else usual

    def payload(self):
        size = self.seldom(self.pick(0, 3, 4, 16), 20, 21, 256, 257)
        values = self.pick(range(2), range(1, 256))
        return bytes(values[self.below(len(values))] for _ in range(size))

    def step(self):
        actions = [self.beacon] * 30 + [self.send, self.packet] * 6 + [self.offer] * 3
        actions += [self.welcome, self.welcome, self.query, self.query]
        upsets = (self.reboot, self.change_network, self.invite, self.bye, self.reset, self.junk)
        self.seldom(self.pick(*actions), *upsets)()

    def deliver(self, *frames):
        data = encode(frames)
        self.note(self.seldom(self.node.hear_bytes, self.node.poll_once)(data))

    def note(self, answers):
        for frame in answers:
            self.relayed = getattr(frame, "relayed", self.relayed)
            if type(frame) is wire.Data and self.random.random() < 0.7:
                self.ack = (frame.src, frame.boot, frame.seq)

    def reboot(self):
        asked = self.pick(0, 1, 2, 2)
        self.id = asked or self.pick(1, 2, 3)
        self.node.init(asked, self.pick(1, 0xFFFF))
        self.relayed = 0

    def change_network(self):
        self.nodes = self.pick(2, 3, 3, 5)
        self.protocol = self.pick(1, 2, 3)
        self.mtu = self.pick(4, 20, 256, 1500)
        self.slot = self.pick(self.slot, WRAP - 6)

    def next_beacon(self):
        self.slot = (self.slot + self.seldom(1, 0, 2, 7, 32, 33, 200, 70_000, -5)) % WRAP
        history = bytes(self.below(256) for _ in range(self.seldom(8, 0, 64)))
        return wire.Beacon(
            self.slot,
            self.seldom(self.nodes, self.nodes, self.nodes, 0, 1, 32, 33),
            self.seldom(self.protocol, 0, 1, 2, 3, 200),
            self.seldom(self.mode, self.mode, self.mode, 0, 2),
            self.pick(self.mtu, self.mtu, self.mtu, 3),
            self.pick(0, 500),
            *self.ack,
            history,
        )

    def next_packet(self):
        src = self.seldom(self.pick(1, 2, 3), 0, 5, 6, 32, 33)
        dst = self.pick(self.id, self.id, BROADCAST, 4)
        fields = (src, dst, self.pick(0, 1), self.pick(0, 1, 2), self.pick(0, 1, 2, 3, 4))
        if self.seldom(self.mode, 0, 2) == Mode.BUS:
            return wire.Data(self.slot, *fields, 0, 0, 0, self.payload())
        return wire.Relay(self.seldom(self.relayed, 0, 255), *fields, self.payload())

    def beacon(self):
        makers = (self.next_beacon, self.next_packet, lambda: Query(self.id, 7))
        frames = [self.next_beacon()]
        frames += [self.pick(*makers)() for _ in range(self.seldom(0, 1, 2))]
        self.deliver(*frames)

    def packet(self):
        self.deliver(self.next_packet())

    def send(self):
        for _ in range(self.seldom(1, 9)):
            self.note(self.node.send(self.pick(1, 3, BROADCAST), self.payload()))

    def offer(self):
        self.serial = (self.serial + self.pick(0, 0, 1, 5)) % WRAP
        end = (self.serial + self.pick(0, 1, 2, 9)) % WRAP
        size = self.seldom(self.pick(0, 4, 16, 20), 21, 256, 257)
        self.deliver(Offer(self.seldom(self.id, 4), self.pick(1, 3), size, self.serial, end))

    def welcome(self):
        self.session += self.pick(0, 0, 0, 1)
        self.id = self.seldom(self.id, 1)
        welcome = wire.Welcome(self.id, self.session, self.nodes, self.mtu, 0, bytes(16), b"")
        self.deliver(self.next_beacon(), welcome)

    def query(self):
        self.deliver(Query(self.seldom(self.id, 4), self.pick(0, 2000)))

    def invite(self):
        self.deliver(wire.Invite(bytes(16)))

    def bye(self):
        self.deliver(wire.Bye(self.pick(0, 5), b"why"))

    def reset(self):
        reset = Reset(self.seldom(self.id, 4), self.pick(1, 7, 0xFFFF), self.pick(0, 0xFFFF))
        self.deliver(self.pick(self.next_beacon(), Query(self.id)), reset)

    def junk(self):
        beacon = encode([self.next_beacon()])
        echo = encode([wire.Hello(self.id), wire.Pass(self.slot, self.id, 0, 0, 0)])
        self.note(self.node.hear_bytes(self.pick(self.payload(), beacon[:-3], beacon[4:], echo)))


def transcript(program, seed):
    with scripted_node(program) as node:
        script = Script(node, seed)
        for _ in range(STEPS):
            script.step()
    return node.transcript


def digest(program):
    lines = [line for seed in range(SEEDS) for line in transcript(program, seed)]
    return hashlib.sha256("".join(lines).encode()).hexdigest()[:16]


@pytest.mark.parametrize("limits", LIMITS)
def test_every_frame_packet_result_and_refusal_is_that_of_release_1_0_0(tmp_path, limits):
    assert digest(compile_scripted(tmp_path, *LIMITS[limits])) == DIGESTS[limits]


def compare(old_core, seeds):
    for limits, flags in LIMITS.items():
        with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as other:
            old = compile_scripted(Path(one), *flags, core=old_core)
            new = compile_scripted(Path(other), *flags)
            for seed in range(seeds):
                pairs = zip(transcript(old, seed), transcript(new, seed), strict=True)
                for number, (was, now) in enumerate(pairs):
                    assert was == now, f"{limits}, seed {seed}, line {number}:\n{was}{now}"
            print(f"{limits}: {seeds} seeds agree; the old core's digest is {digest(old)}")


if __name__ == "__main__":
    compare(Path(sys.argv[1]), int(sys.argv[2]))
