"""Hypothesis searches for faults that make a gateway miscount a sensor's pulses.

Run it with `pytest examples/test_counter.py`. Set SENDS_TOTAL to False to see it find a bug.
"""

import asyncio
from contextlib import suppress

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule

import macstack

SENDS_TOTAL = True  # or else the new pulses, which count twice if only their confirmation is lost


class Counting(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.pulses = 0
        self.counted = 0
        self.sim = macstack.Simulation()
        self.sensor_port = self.sim.port()
        self.sim.start(self.sensor(self.sensor_port))
        self.sim.start(self.hub(self.sim.port()))
        self.sim.start(self.gateway(self.sim.port()))

    # The application.

    async def sensor(self, port):
        reported = 0
        async with macstack.join(port, id=2) as node:
            while True:
                await asyncio.sleep(0.1)
                pulses = self.pulses
                number = pulses if SENDS_TOTAL else pulses - reported
                with suppress(macstack.MacstackError):  # The next round makes up for it.
                    await node.send(number.to_bytes(4), to=3, wait=True)
                    reported = pulses

    async def hub(self, port):
        async with macstack.hub(port, nodes=3, id=1):
            await asyncio.Future()

    async def gateway(self, port):
        async with macstack.join(port, id=3) as node:
            async for packet in node:
                number = int.from_bytes(packet.payload)
                self.counted = number if SENDS_TOTAL else self.counted + number

    # What can happen, and what must hold.

    @rule()
    def pulse(self):
        self.pulses += 1

    @rule(kind=st.sampled_from(["Beacon", "Data", "Ack"]), count=st.integers(1, 20))
    def lose_frames(self, kind, count):
        self.sim.drop(lambda frame: frame.kind == kind, count)

    @rule(seconds=st.sampled_from([0.01, 0.5]))
    def stall_sensor(self, seconds):
        self.sensor_port.stall(seconds)

    @rule(seconds=st.sampled_from([0.1, 2]))
    def wait(self, seconds):
        self.sim.run(asyncio.sleep(seconds))

    @invariant()
    def no_pulse_counts_twice(self):
        assert self.counted <= self.pulses

    def teardown(self):
        self.sim.close()


TestCounting = Counting.TestCase
TestCounting.settings = settings(max_examples=20, stateful_step_count=15, deadline=None)
