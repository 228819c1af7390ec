"""The states of the hub, and every transition between them.

In each state the hub may first send something, and then waits for a frame or for a timeout.

                     it sends             and waits for
LISTENING                                 the beacons of another hub, before its own first frame
IDLE                                      a command
SENDING              what it was told to  those frames to leave, or their answers
UNPLUGGED                                 its port
BETWEEN_SLOTS                             the shortest slot to be over

A slot:

AWAITING_DATA        the beacon           Data
AWAITING_LATE_DATA                        Data, longer: the owner has said that it has more
SENDING_OWN_DATA     its own node's Data
CLEARING                                  silence, since a destination may yet answer
AWAITING_ACK                              the destination's Ack
CLOSING_SLOT

A call, between two slots:

CALLING              an Announce          Here
CHECKING_CALL        a call to nobody     junk: if that comes too, the called node is not to blame
INVITING             an Invite            Hello, which only a device without wire 2 sends
CHECKING_INVITE      a call to nobody     junk, as after a call
"""

from enum import StrEnum, auto


class State(StrEnum):
    LISTENING = auto()
    IDLE = auto()
    SENDING = auto()
    UNPLUGGED = auto()
    BETWEEN_SLOTS = auto()
    AWAITING_DATA = auto()
    AWAITING_LATE_DATA = auto()
    SENDING_OWN_DATA = auto()
    CLEARING = auto()
    AWAITING_ACK = auto()
    CLOSING_SLOT = auto()
    CALLING = auto()
    CHECKING_CALL = auto()
    INVITING = auto()
    CHECKING_INVITE = auto()


class Event(StrEnum):
    DONE = auto()  # the state has had what it waited for, or has timed out, and nothing follows
    RUN = auto()  # this and the next two are commands
    SEND = auto()
    STOP = auto()
    LINK_DOWN = auto()
    LINK_UP = auto()
    SLOT_DUE = auto()
    CALL_DUE = auto()
    PACKET = auto()  # Data has got through
    SENDER_EXPECTED = auto()
    OWN_TURN = auto()  # its own node has Data, and nobody else has sent
    OWN_DATA_LOST = auto()  # to another sender, or to the referee
    GARBLED = auto()
    NEW_NODES_CALLED = auto()  # on a line, where devices of wire 1 are looked for next


WITHOUT_TIMEOUT = (State.IDLE, State.UNPLUGGED)

# STOP leads from every state to IDLE. Any other event that is not listed here is a bug.
TRANSITIONS: dict[State, dict[Event, State]] = {
    State.LISTENING: {Event.DONE: State.IDLE},
    State.IDLE: {
        Event.RUN: State.BETWEEN_SLOTS,
        Event.CALL_DUE: State.CALLING,
        Event.SEND: State.SENDING,
    },
    State.SENDING: {Event.DONE: State.IDLE},
    State.UNPLUGGED: {Event.LINK_UP: State.BETWEEN_SLOTS},
    State.BETWEEN_SLOTS: {
        Event.SLOT_DUE: State.AWAITING_DATA,
        Event.CALL_DUE: State.CALLING,
        Event.LINK_DOWN: State.UNPLUGGED,
        Event.DONE: State.IDLE,
    },
    State.AWAITING_DATA: {
        Event.PACKET: State.AWAITING_ACK,
        Event.SENDER_EXPECTED: State.AWAITING_LATE_DATA,
        Event.OWN_TURN: State.SENDING_OWN_DATA,
        Event.OWN_DATA_LOST: State.CLEARING,
        Event.DONE: State.CLOSING_SLOT,
    },
    State.AWAITING_LATE_DATA: {
        Event.PACKET: State.AWAITING_ACK,
        Event.DONE: State.CLOSING_SLOT,
    },
    State.SENDING_OWN_DATA: {
        Event.PACKET: State.AWAITING_ACK,
        Event.OWN_DATA_LOST: State.CLEARING,
    },
    State.CLEARING: {Event.DONE: State.CLOSING_SLOT},
    State.AWAITING_ACK: {Event.DONE: State.CLOSING_SLOT},
    State.CLOSING_SLOT: {Event.DONE: State.BETWEEN_SLOTS},
    State.CALLING: {
        Event.GARBLED: State.CHECKING_CALL,
        Event.NEW_NODES_CALLED: State.INVITING,
        Event.DONE: State.BETWEEN_SLOTS,
    },
    State.CHECKING_CALL: {Event.DONE: State.BETWEEN_SLOTS},
    State.INVITING: {
        Event.GARBLED: State.CHECKING_INVITE,
        Event.DONE: State.BETWEEN_SLOTS,
    },
    State.CHECKING_INVITE: {Event.DONE: State.BETWEEN_SLOTS},
}
