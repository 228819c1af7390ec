"""The states of a connection into the channel, and every change between them.

INVITING   No node has joined on it. It sends Invites.
PAUSED     The same, but it sends none for a while. Only a cable gets here, since it stays open
           where a socket is closed: after a refusal, or after a node that never answered.
READY      A node has joined, and owes nothing.
WAITING    The node owes the answer to a beacon. This is the only state that times out.
CLOSED     The link is gone. A port that is plugged in again gets a new connection.
"""

from enum import StrEnum, auto


class State(StrEnum):
    INVITING = auto()
    PAUSED = auto()
    READY = auto()
    WAITING = auto()
    CLOSED = auto()


class Event(StrEnum):
    WELCOMED = auto()  # its Hello was accepted
    CALLED = auto()  # it was sent a beacon to answer
    ANSWERED = auto()  # or the answer is no longer wanted
    DROPPED = auto()  # the node left, was lost, or moved to another link
    TURNED_AWAY = auto()  # it was refused, or dropped before its first answer
    PAUSE_ENDED = auto()
    LINK_CLOSED = auto()


INVITING, PAUSED, READY, WAITING, CLOSED = State

# An event that is not listed for a state changes nothing.
TRANSITIONS: dict[State, dict[Event, State]] = {
    INVITING: {
        Event.WELCOMED: READY,
        Event.TURNED_AWAY: PAUSED,
        Event.LINK_CLOSED: CLOSED,
    },
    PAUSED: {
        Event.WELCOMED: READY,
        Event.TURNED_AWAY: PAUSED,
        Event.PAUSE_ENDED: INVITING,
        Event.LINK_CLOSED: CLOSED,
    },
    READY: {
        Event.CALLED: WAITING,
        Event.DROPPED: INVITING,
        Event.LINK_CLOSED: CLOSED,
    },
    WAITING: {
        Event.ANSWERED: READY,
        Event.DROPPED: INVITING,
        Event.TURNED_AWAY: PAUSED,
        Event.LINK_CLOSED: CLOSED,
    },
    CLOSED: {},
}
