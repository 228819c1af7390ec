"""The hub as a state machine: each timing rule, to the microsecond."""

import pytest

from macstack.core import frames as v2
from macstack.core.frames import Receipt
from macstack.core.hub_states import TRANSITIONS, State
from macstack.core.kiss import KISS_DATA, Kiss, kiss_message
from macstack.core.machine import Outgoing, Port, Received, Signal
from macstack.lockstep.codec import encode
from macstack.protocols.base import COLLISION, IDLE, LAST
from tests.core.machines import BYTE_S, hub, of_unknown_kind

ANSWER_TIME_S = 0.003  # with a node that answers in 2 ms
LONG_TIMEOUT_S = 0.05 + 4 * BYTE_S
FRAME_S = 14 * BYTE_S  # a beacon, or an Ack


def meet(line, node, max_payload=256):
    """The hub calls the node, which takes 2 ms."""
    line.machine.call(node, line.now)
    [call] = line.poll()
    line.wait(21 * BYTE_S + 0.002)
    line.hear(v2.Here(node, call.slot % 256, 9, max_payload))
    line.time_out()
    assert line.machine.state is State.IDLE


def next_beacon(line):
    """Time runs on until a slot opens."""
    if line.machine.state is State.IDLE:
        line.machine.run(line.now)
        line.poll()
    while line.machine.state is not State.AWAITING_DATA:
        line.time_out()
    return line.sent[-1][1]


def send_data(line, **fields):
    """Node 1 answers the open slot's beacon in 2 ms."""
    slot = v2.tag(next_beacon(line).slot)
    line.wait(FRAME_S + 0.002)
    data = v2.Data(0, slot, v2.FLAG_LAST, 1, 2, 9, 0, b"")._replace(**fields)
    line.hear(data)
    return data


def wait_for_ack(line, **fields):
    send_data(line, **fields)
    assert line.machine.state is State.AWAITING_ACK
    waited_s = line.machine.deadline - line.now
    line.time_out()
    return waited_s


def known_line(**settings):
    """Under `backoff` any node may send in any slot."""
    line = hub(**{"protocol": "backoff"} | settings)
    meet(line, 1)
    meet(line, 2, max_payload=64)
    return line


def feedback(line):
    return v2.feedback_in(next_beacon(line), 1)[0]


def test_every_state_can_be_reached_and_left():
    reached = {after for changes in TRANSITIONS.values() for after in changes.values()}
    assert {*reached, State.LISTENING} == set(TRANSITIONS) == set(State)
    assert all(TRANSITIONS.values())


def test_a_command_at_the_wrong_time_is_a_bug():
    line = known_line()
    next_beacon(line)
    with pytest.raises(AssertionError, match="call_due cannot happen in awaiting_data"):
        line.machine.call(2, line.now)


def test_an_idle_slot_lasts_a_beacon_and_the_answer_time():
    line = known_line()
    next_beacon(line)
    assert line.machine.deadline - line.now == pytest.approx(FRAME_S + ANSWER_TIME_S)
    line.time_out()
    assert feedback(line) is IDLE


def test_a_slow_write_does_not_shorten_the_wait():
    line = known_line()
    next_beacon(line)
    line.now = line.machine.deadline
    [written] = line.machine.poll(line.now)
    assert written == encode([v2.Beacon(1, 0)])
    line.machine.poll(line.now + 1)
    assert line.machine.deadline == pytest.approx(line.now + 1 + FRAME_S + ANSWER_TIME_S)


def test_the_next_beacon_follows_the_ack_at_once():
    line = known_line()
    data = send_data(line, seq=21)
    assert line.hear(v2.ack_of(data._replace(seq=20), Receipt.TAKEN)) == []
    assert line.hear(v2.ack_of(data, receipt=9)) == []
    assert line.hear(data._replace(src=3)) == []
    [beacon] = line.hear(v2.ack_of(data, Receipt.TAKEN))
    assert beacon == v2.Beacon(slot=1, history=LAST, winner=1, receipt=Receipt.TAKEN, seq=5)


@pytest.mark.parametrize(("size", "receipt"), [(64, Receipt.NONE), (65, Receipt.TOO_LARGE)])
def test_only_a_payload_above_the_destinations_limit_is_too_large(size, receipt):
    line = known_line()
    wait_for_ack(line, payload=bytes(size))
    assert next_beacon(line).receipt == receipt


@pytest.mark.parametrize(
    ("fields", "timeout_s"),
    [({}, ANSWER_TIME_S), ({"age": 1}, LONG_TIMEOUT_S), ({"dst": 3}, LONG_TIMEOUT_S)],
)
def test_an_ack_gets_the_long_timeout_if_its_node_may_be_slow(fields, timeout_s):
    assert wait_for_ack(known_line(), **fields) == pytest.approx(timeout_s)


def test_after_a_long_wait_in_vain_there_is_none_for_a_second():
    line = known_line()
    assert wait_for_ack(line, dst=3) == pytest.approx(LONG_TIMEOUT_S)
    timed_out_at = line.now
    short_waits = []  # when each began
    while wait_for_ack(line, dst=3) == pytest.approx(ANSWER_TIME_S):
        short_waits.append(line.now - ANSWER_TIME_S - timed_out_at)
        assert short_waits[-1] < 1
    assert line.now - LONG_TIMEOUT_S - timed_out_at >= 1 and short_waits[-1] > 0.9


def test_a_long_wait_that_is_answered_costs_no_later_one():
    line = known_line()
    line.hear(v2.ack_of(send_data(line, age=1), Receipt.TAKEN))
    assert wait_for_ack(line, age=1) == pytest.approx(LONG_TIMEOUT_S)


@pytest.mark.parametrize("network", [0, 5])
@pytest.mark.parametrize("head", [0x1F, 0x20, 0x26, 0x31])
def test_a_frame_of_an_unknown_kind_is_no_collision(head, network):
    line = known_line()
    next_beacon(line)
    line.hear(of_unknown_kind(head, network))
    line.time_out()
    assert feedback(line) is IDLE and not line.notices()


@pytest.mark.parametrize(("junk", "heard_as"), [(8, IDLE), (9, COLLISION)])
def test_more_than_eight_bytes_of_junk_are_a_collision(junk, heard_as):
    line = known_line()
    next_beacon(line)
    line.hear(after=b"\xff" * junk)
    line.time_out()
    assert feedback(line) is heard_as


def test_a_line_that_is_never_silent_does_not_hold_a_slot_for_ever():
    line = known_line(guard_s=0.001)
    while not line.sent or type(line.sent[-1][1]) is not v2.Beacon:
        next_beacon(line)
        line.time_out()
    opened_at = line.now
    while line.sent[-1][0] == opened_at:
        line.wait(0.0005)
        line.hear(after=b"\xff")
    longest_frame_s = 271 * BYTE_S
    assert line.now - opened_at == pytest.approx(2 * (ANSWER_TIME_S + longest_frame_s), abs=0.003)


def test_the_own_node_needs_no_ack_and_sends_only_after_silence():
    line = known_line(own_id=3, protocol="cima-group")
    data = send_data(line, dst=3)
    assert next_beacon(line).receipt == Receipt.TAKEN and Received(data) in line.outputs
    line.machine.own_node.send(Outgoing(2, b"down"))
    while type(line.sent[-1][1]) is not v2.Data:
        line.time_out()
    (opened_at, _), (sent_at, _) = line.sent[-2:]
    assert sent_at - opened_at == pytest.approx(FRAME_S + ANSWER_TIME_S)
    assert v2.Ack not in [type(frame) for _, frame in line.sent]


def test_a_run_of_a_set_length_ends_idle():
    line = known_line()
    line.outputs.clear()
    line.machine.run(line.now, until_slot=3)
    frames = line.wait(10)
    assert [frame.slot for frame in frames if type(frame) is v2.Beacon] == [0, 1, 2]
    assert (line.outputs, line.machine.deadline) == ([Signal.HUB_IDLE], None)


def test_no_slot_passes_while_the_hub_is_unplugged():
    line = known_line()
    next_beacon(line)
    line.machine.link_closed()
    assert line.wait(10) == [] and line.machine.state is State.UNPLUGGED
    line.plug_in()
    line.poll()
    assert next_beacon(line).slot == 1
    assert line.notices() == ["the line was unplugged; waiting for it", "the line is back"]


@pytest.mark.parametrize(
    ("frame", "words"),
    [
        (v2.Here(0, 0, 9, 64), "a device has no id"),
        (v2.Here(3, 0, 9, 64, v2.Refusal.SIZE), "node 3 cannot take part: it is built for fewer"),
        (v2.Here(3, 0, 9, 64, v2.Refusal.PROTOCOL), "built without this protocol"),
        (v2.Here(3, 0, 9, 64, network=5), "has the network id 5, and not 0"),
    ],
)
def test_a_node_that_does_not_belong_is_named_once_and_not_counted(frame, words):
    line = hub()
    line.hear(frame, frame)
    [notice] = line.notices()
    assert words in notice and not line.machine.roll_call.present


def test_text_is_no_collision_and_is_named_the_third_time():
    line = known_line()
    for _ in range(3):
        assert not line.notices()
        send_data(line)
        line.hear(after=b"temperature: 21\r\n")
        line.time_out()
        assert feedback(line) is LAST
    [notice] = line.notices()
    assert 'prints text on the bus, after a frame of node 1 ("temperature: 21")' in notice


def test_the_traffic_of_others_on_a_radio_does_not_lengthen_a_wait():
    radio = hub(is_radio=True)
    radio.machine.link_opened(Port("the modem", Kiss()), radio.now)
    radio.machine.call(2, radio.now)
    while radio.machine.poll(radio.now):
        pass
    deadline = radio.machine.deadline
    radio.machine.receive(kiss_message(KISS_DATA, b"\x82 an AX.25 frame"), radio.now + 0.5)
    assert radio.machine.deadline == deadline == radio.now + 1


def test_a_radios_late_answer_to_a_forgotten_call_is_not_timed():
    radio = hub(is_radio=True)
    radio.hear(v2.Here(2, slot=77, boot=9, max_payload=64))
    assert radio.machine.roll_call.present == {2} and not radio.machine.times.by_node


def test_a_slot_that_is_stopped_counts_for_nothing():
    line = known_line()
    send_data(line)
    line.machine.stop(line.now)
    assert next_beacon(line) == v2.Beacon(0, 0)
    send_data(line, src=3)
    line.time_out()
    assert next_beacon(line).winner == 3
