"""How far the barrier lets simulated Unos run. The simulators are played by the test."""

import select
import socket

from macstack.core.machine import DEFAULT_BAUD, airtime
from macstack.firmware.barrier import Barrier, join

STEP = 250e-6
SHORT_FRAME = airtime(15, DEFAULT_BAUD)


def meet(barrier, *simulators):
    """The seconds that each may run next."""
    for simulator in simulators:
        simulator.send(b".")
    while readable := select.select(barrier.fds, [], [], 0)[0]:
        barrier.serve(readable)
    return [simulator.recv(1, socket.MSG_DONTWAIT)[0] * STEP for simulator in simulators]


def test_several_unos_stay_within_half_a_frame_and_a_lone_one_rarely_asks():
    join_socket, far_end = socket.socketpair()
    with join_socket, far_end, join(join_socket) as first:
        barrier = Barrier(far_end)
        assert min(meet(barrier, first)) > 10 * SHORT_FRAME
        with join(join_socket) as second:
            meet(barrier)  # It takes the second in.
            assert all(0 < run < SHORT_FRAME / 2 for run in meet(barrier, first, second))
        assert min(meet(barrier, first)) > 10 * SHORT_FRAME
