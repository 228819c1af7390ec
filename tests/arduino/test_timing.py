"""The library on a shared line, with a sketch that is often away. It runs on the host, in a clock
of its own."""

import random
import subprocess
from bisect import bisect
from collections import Counter

import pytest

from macstack.core import frames as v2
from macstack.lockstep.codec import Decoder, encode
from macstack.protocols.base import LAST
from tests.arduino.host import compile_for_host
from tests.firmware.scripted import SANITIZERS

pytestmark = pytest.mark.needs("c++")

BYTE = 87  # microseconds
QUICK_ANSWER = 300


@pytest.fixture(scope="module")
def sketch(tmp_path_factory):
    return compile_for_host(
        tmp_path_factory.mktemp("sketch"), "busy_sketch.cpp", "-O1", *SANITIZERS
    )


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    return compile_for_host(tmp_path_factory.mktemp("network"), "network.cpp", "-O1")


class Line:
    """What the node hears. It knows when the node may begin which answer."""

    def __init__(self, answer_time):
        self.text = ""
        self.windows = []
        self._answer_time = answer_time
        self._clock = 0

    def say(self, frame, answer=None, is_answered_by_other=False):
        """Unless another node answers it, the line is silent for the answer time."""
        for byte in encode([frame]):
            self._clock += BYTE
            self.text += f"{self._clock} {byte}\n"
        silence = QUICK_ANSWER if is_answered_by_other else self._answer_time
        # The node cannot know of another's answer before the first bytes of that have come.
        end = self._clock + silence + (5 * BYTE if is_answered_by_other else 0)
        self.windows.append((self._clock, end, answer))
        self._clock += silence


def busy_line(answer_time):
    """Under cima-group on an idle network, every slot is open to every node."""
    chance = random.Random(1)
    line = Line(answer_time)
    for slot in range(1500):
        if slot % 50 == 0:
            line.say(v2.Announce(slot, 3, 8, 32, 0, answer_time // 100, called=2), v2.Here)
        dst = chance.choice([None, 2, 1, 1, 1])
        line.say(v2.Beacon(slot, history=LAST), v2.Data, is_answered_by_other=bool(dst))
        data = v2.Data(0, v2.tag(slot), 0, 3, dst, 1, slot % 256, bytes(chance.randrange(32)))
        if dst == 2:
            line.say(data, v2.Ack)
        elif dst:
            line.say(data, is_answered_by_other=True)
            line.say(v2.ack_of(data, v2.Receipt.TAKEN), is_answered_by_other=True)
    return line


@pytest.mark.parametrize("answer_time", [1500, 6000, 20_000])
@pytest.mark.parametrize("away", [0, 1400, 10_000, 37_000])
def test_it_answers_but_never_into_another_exchange(sketch, answer_time, away):
    line = busy_line(answer_time)
    output = subprocess.check_output([sketch, str(away)], input=line.text, text=True)
    answers = Counter()
    for row in output.splitlines():
        time, data = row.split()
        [frame] = Decoder().feed(bytes.fromhex(data))
        latest = bisect(line.windows, int(time), key=lambda window: window[0]) - 1
        _, end, kind = line.windows[latest]
        assert int(time) <= end and type(frame) is kind, (time, frame)
        answers[type(frame)] += 1
    assert answers[v2.Data] > 20 and answers[v2.Ack] > 5


@pytest.mark.parametrize(
    ("hub_delay", "node_delay", "size"), [(0, 0, 60), (10, 0, 60), (0, 10, 60), (10, 30, 32)]
)
def test_packets_are_confirmed_although_the_hub_or_their_destination_has_a_delay(
    network, hub_delay, node_delay, size
):
    argv = [network, *map(str, (hub_delay, node_delay, size))]
    confirmed, failed, received, overlaps = map(int, subprocess.check_output(argv).split())
    assert 30 < confirmed <= received <= confirmed + 1
    assert failed == 0
    assert overlaps < 60  # the bytes of the two nodes' first answers as new nodes


def test_a_pico_with_its_31_bytes_gets_its_packets_under_a_delay(tmp_path):
    flags = ["-O1", "-DARDUINO_ARCH_RP2040", "-DBUFFER_BYTES=31"]
    network = compile_for_host(tmp_path, "network.cpp", *flags)
    confirmed, failed, _, _ = map(int, subprocess.check_output([network, "0", "100", "16"]).split())
    assert confirmed > 30 and failed == 0


@pytest.mark.parametrize("size", [16, 32, 64])
def test_an_esp32_is_a_hub_although_its_uart_holds_frames(esp32_network, size):
    argv = [esp32_network, "0", "0", str(size)]
    confirmed, failed, _, _ = map(int, subprocess.check_output(argv).split())
    assert confirmed > 30 and failed == 0


@pytest.fixture(scope="module")
def esp32_network(tmp_path_factory):
    flags = ["-O1", "-DARDUINO_ARCH_ESP32", "-DBUFFER_BYTES=256", "-DFIFO_BYTES=120"]
    return compile_for_host(tmp_path_factory.mktemp("esp32"), "network.cpp", *flags)
