"""What `conform` puts a device through: a scenario and a script for each check."""

from collections.abc import Awaitable, Callable
from dataclasses import replace
from typing import NamedTuple

from macstack.core.frames import FLAG_TEST, SLOT_MASK
from macstack.lockstep.frames import Data
from macstack.lockstep.history import HISTORY
from macstack.protocols.group import TURN_LIMIT
from macstack.scenario.scenario import Scenario
from macstack.sim.agent_frames import MIN_TEST_PAYLOAD, payload_of
from macstack.testing import rules
from macstack.testing.stepped import SteppedNetwork

LONG_PAYLOAD = 300  # longer than a COBS block
SERIAL_OF_REPEATS = 10_000  # after those of all other test packets

Script = Callable[[SteppedNetwork, int], Awaitable[None]]  # given the network, and the device's id


class Check(NamedTuple):
    name: str
    rule: rules.Rule
    scenario: Scenario
    script: Script


def checks(base: Scenario, node: int, max_payload: int) -> list[Check]:
    """In an order in which each needs only what those before it have checked."""
    ids = range(1, base.nodes + 1)
    rates = [0.4 if other == node else 0.4 / base.nodes for other in ids]
    busy = replace(base, load=None, rates=rates)
    saturated = replace(base, load=None, rates=[1] * base.nodes)
    long_packets = replace(base, payload=min(max_payload, LONG_PAYLOAD))

    def gap(slot: int, slots: int) -> str:
        return f"lost-beacon:node={node},slot={slot},slots={slots}"

    short_gaps = [gap(20, 1), gap(40, 7), gap(90, HISTORY - 1)]
    disagreements = [
        "erase:rate=0.05",
        "jam:slot=30,slots=2",
        "jam:slot=60",
        gap(200, 2 * HISTORY),
        f"mishear:node={node},rate=0.03",
        f"reboot:node={node},slot=150",
    ]
    bit_errors = [f"bit-error:node={node},rate=0.001"]
    # The reboots give every node the sequence number that is about to wrap.
    reboots = [f"reboot:node={other},slot=0" for other in ids]
    wrapping = replace(
        busy, faults=[*reboots, "jam:slot=70,slots=2"], first_slot=SLOT_MASK - 40, first_seq=0xFFFA
    )
    return [
        Check("empty queue", rules.PASS, base, _empty_queue),
        Check("tie-break", rules.TIE_BREAK, base, _tie_break),
        Check("saturation", rules.BOUNDS, saturated, _steps(600)),
        *_group_checks(base),
        Check("all byte values", rules.COBS, long_packets, _all_byte_values),
        Check("lost beacons", rules.HISTORY, replace(busy, faults=short_gaps), _lost_beacons),
        Check("recovery", rules.RECOVERY, replace(busy, faults=disagreements), _steps(400)),
        Check("corrupted frames", rules.CRC, replace(busy, faults=bit_errors), _steps(300)),
        Check("counter wrap", rules.WRAP, wrapping, _steps(140)),
    ]


def _group_checks(base: Scenario) -> list[Check]:
    """The other checks seldom reach these steps of cima-group, and only together with faults."""
    if base.protocol != "cima-group":
        return []
    return [
        Check("halving", rules.HALVING, replace(base, load=0.25), _halving),
        Check("interrupted turns", rules.CARRIED, base, _interrupted_turns),
    ]


def _neighbour(stepped: SteppedNetwork, node: int) -> int:
    return node % stepped.channel.network.nodes + 1


def _steps(slots: int) -> Script:
    return lambda stepped, node: stepped.step(slots)


async def _empty_queue(stepped: SteppedNetwork, node: int) -> None:
    stepped.offer(_neighbour(stepped, node), 5)
    for _ in range(40):
        stepped.wake(node)  # otherwise it would sleep through its turns
        await stepped.step()


async def _tie_break(stepped: SteppedNetwork, node: int) -> None:
    stepped.offer(node)
    await stepped.step(max(20, 2 * node + 4))


async def _lost_beacons(stepped: SteppedNetwork, node: int) -> None:
    """A sender that has lost a beacon repeats its packet. Only the very same one is a repeat."""
    await stepped.step(220)
    sender = _neighbour(stepped, node)
    for boot, seq in [(1, 1), (1, 1), (2, 1), (2, 1), (2, 2)]:
        payload = payload_of(SERIAL_OF_REPEATS + boot + seq, MIN_TEST_PAYLOAD)
        stepped.relay(Data(0, sender, node, boot, seq, FLAG_TEST, 0, 0, 0, payload))


async def _halving(stepped: SteppedNetwork, node: int) -> None:
    """The device and another node collide, at changing places in groups of changing sizes."""
    others = [other for other in stepped.channel.network.ids if other != node]
    for attempt in range(120):
        stepped.offer(node)
        stepped.offer(others[attempt % len(others)])
        await stepped.step(3 + (attempt % 7))


async def _interrupted_turns(stepped: SteppedNetwork, node: int) -> None:
    """Two collisions cut a long turn short, and then the nodes that inherit its count get busy."""
    ids = stepped.channel.network.ids
    for attempt in range(8):
        stepped.offer(ids[attempt * len(ids) // 8], TURN_LIMIT)
        for _ in range(2):
            await stepped.step(4)
            stepped.fault("jam")
        await stepped.step()
        stepped.offer(node, TURN_LIMIT + 4)
        stepped.offer(_neighbour(stepped, node), TURN_LIMIT + 4)
        await stepped.step(4 * TURN_LIMIT)


async def _all_byte_values(stepped: SteppedNetwork, node: int) -> None:
    size = stepped.channel.network.payload
    other = _neighbour(stepped, node)
    # The ramp in a test packet starts at its serial, so this many packets hold every value.
    packets = max(4, 262 - size)
    stepped.offer(node, packets)
    values = bytes(range(256))
    for start in range(0, len(values), size):
        stepped.send(other, values[start : start + size], to=node)
    stepped.send(other, bytes(size), to=node)
    stepped.send(other, b"\xff" * size, to=node)
    await stepped.step(40 + 3 * packets)
