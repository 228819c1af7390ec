"""A connection's states, on a link that is only a list, with the ticks counted by hand."""

import pytest

from macstack import Scenario
from macstack.lockstep import connection as rules
from macstack.lockstep.connection import Connection
from macstack.lockstep.connection_state import TRANSITIONS, State
from macstack.lockstep.frames import Beacon, Bye, Hello, Invite, Pass, Reason, Welcome
from macstack.runner import media


class ListLink:
    name, kind, is_open, unsent = "the link", "serial", True, 0

    def __init__(self, server, is_cable=True, needs_proof=False):
        self.is_cable, self.sent = is_cable, []
        self.connection = Connection(server, needs_proof=needs_proof)
        self.connection.link_opened(self)

    def send(self, frames):
        self.sent += frames

    def close(self):
        self.is_open = False

    def backlog(self):
        return self.unsent

    def airtime(self, size):
        return 0

    def why_no_answer(self):
        return ""

    def why_no_frames(self):
        return "sends no frames"

    def hear(self, *frames):
        self.connection.frames_received(list(frames))

    def kinds_sent_in(self, ticks):
        self.sent = []
        for _ in range(ticks):
            self.connection.tick()
        return [type(frame) for frame in self.sent]


def server_of(secret=None, **settings):
    return media.link_server(Scenario(nodes=1, **{"timeout": "1s"} | settings), secret)


def called(server):
    link = ListLink(server)
    link.hear(Hello(1))
    server.begin_slot()
    return link


def test_every_state_can_be_reached_and_closed():
    reached = {after for changes in TRANSITIONS.values() for after in changes.values()}
    assert reached == set(TRANSITIONS) == set(State)
    for state in set(State) - {State.CLOSED}:
        assert State.CLOSED in TRANSITIONS[state].values()


async def test_a_node_that_answers_is_never_timed_out():
    link = called(server := server_of())
    assert link.connection.state is State.WAITING
    link.hear(Pass(0, 1, 0, 0, 0))
    assert link.connection.state is State.READY
    assert link.kinds_sent_in(1000) == [] and server.failures == []


async def test_a_request_is_repeated_ever_less_often_until_the_timeout():
    link = called(server := server_of())
    assert link.kinds_sent_in(20).count(Beacon) == 4  # after 2, 4, 8 and 16 ticks
    assert server.failures == []
    link.kinds_sent_in(1)
    assert server.failures == ["node 1 gave no answer for 1s (slot 0)"]


async def test_a_device_that_greets_and_never_answers_is_left_alone_for_a_while():
    link = called(server_of())
    link.kinds_sent_in(21)
    assert link.kinds_sent_in(rules.PAUSE_AFTER_SILENCE - 1) == []
    assert link.kinds_sent_in(2 * rules.INVITE_EVERY) == [Invite, Invite]


@pytest.mark.parametrize("is_cable", [False, True])
async def test_a_refusal_closes_a_socket_and_pauses_a_cable(is_cable):
    link = ListLink(server_of(), is_cable)
    link.hear(Hello(5), Hello(5))
    assert [type(frame) for frame in link.sent] == [Invite, Bye]
    assert (link.is_open, link.connection.state) == (is_cable, State.PAUSED)


@pytest.mark.parametrize("is_cable", [False, True])
@pytest.mark.parametrize("needs_proof", [False, True])
async def test_who_needs_the_secret_does_not_follow_from_the_link(is_cable, needs_proof):
    link = ListLink(server_of("secret"), is_cable, needs_proof)
    link.hear(Hello(1))
    reply = link.sent[-1]
    assert reply.reason == Reason.SECRET if needs_proof else type(reply) is Welcome


@pytest.mark.parametrize(("slot_time", "is_dropped"), [("5ms", True), (None, False)])
async def test_a_node_that_stops_reading_is_dropped_unless_all_wait_for_it(slot_time, is_dropped):
    link = called(server := server_of(timeout="off", slot_time=slot_time))
    link.unsent = rules.MAX_BACKLOG + 1
    link.kinds_sent_in(1)
    assert server.failures == (["node 1 stopped reading (slot 0)"] if is_dropped else [])
