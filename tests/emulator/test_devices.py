"""Serial devices that misbehave, played by a thread on a pseudo-terminal."""

import os
import select
import threading
import time

import pytest

from macstack.lockstep import frames as wire
from macstack.lockstep.codec import Decoder, encode
from macstack.system.pty import Pty
from tests.nodes import new_client
from tests.support import read_trace, wait_for


class Gadget:
    """A node behind a symbolic link, like one in /dev/serial/by-id."""

    def __init__(self, link):
        self.link, self.node, self.decoder, self.heard = link, new_client(2), Decoder(), []
        self.respond = self.behave

    def behave(self, data):
        frames = self.decoder.feed(data)
        self.heard += frames
        answers = [self.node.receive(f) for f in frames if type(f) is not wire.Bye]
        return encode([answer for answer in answers if answer])

    def plug(self):
        self.pty, self.plugged = Pty(), True
        self.link.symlink_to(self.pty.path)
        self.thread = threading.Thread(target=self.serve)
        self.thread.start()

    def serve(self):
        while self.plugged:
            if select.select([self.pty.master], [], [], 0.02)[0]:
                os.write(self.pty.master, self.respond(os.read(self.pty.master, 4096)))

    def unplug(self):
        self.plugged = False
        self.thread.join()
        self.link.unlink()
        self.pty.close()

    def wait_for_traffic(self):
        before = self.node.status().received
        wait_for(lambda: self.node.status().received > before + 50)


@pytest.fixture
def gadget(tmp_path):
    gadget = Gadget(tmp_path / "tty")
    gadget.plug()
    yield gadget
    gadget.unplug()


def test_boot_text_and_two_deaf_seconds_change_nothing(cli, gadget):
    def boot(data):
        time.sleep(2)
        gadget.respond = gadget.behave
        return b"\r\nBoot loader v1.2\r\nStarting" + gadget.behave(data)

    gadget.respond = boot
    cli("run --nodes 2 --slots 500 --attach 2=tty --trace t.csv")
    cli("run --nodes 2 --slots 500 --link memory --trace m.csv")
    assert read_trace(cli.folder / "t.csv") == read_trace(cli.folder / "m.csv")
    assert sum(type(frame) is wire.Welcome for frame in gadget.heard) <= 3


def test_a_reset_and_a_replug_are_survived(cli, gadget):
    channel = cli.channel("--nodes 2 --attach 2=tty")
    cli.nodes(1)
    gadget.wait_for_traffic()
    gadget.node = new_client(2)
    channel.says("node 2 has rebooted")
    gadget.wait_for_traffic()
    gadget.unplug()
    channel.says("node 2 was unplugged")
    gadget.plug()
    channel.says("node 2 is back")
    gadget.wait_for_traffic()
    channel.terminate()
    report = channel.report()
    assert (report["duplicates"], report["nodes"][1]["state"]) == (0, "up")


@pytest.mark.parametrize(
    ("respond", "words"),
    [
        (lambda data: b"", "sends nothing: check its power, the baud rate (115200), and that its"),
        (lambda data: b"\x1b[1mtemperature is 21 degrees\r\n", 'no frames ("'),
        (lambda data: b"\x80\0\xf8\0\x78\xfe" * 9, "does it run at 115200 baud"),
        (lambda data: data, "needs --bus"),
    ],
)
def test_a_wrong_device_is_diagnosed_without_a_storm(cli, gadget, respond, words):
    gadget.respond = lambda data: (gadget.behave(data), respond(data))[1]
    channel = cli.channel("--nodes 2 --attach 2=tty")
    channel.says(words)
    assert len(gadget.heard) < 20
    assert "\x1b" not in channel.err.read_text()


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda data: data.replace(b"\n", b"\r\n"), "turns 0x0A into 0x0D 0x0A"),
        (lambda data: data[:-2] + b"?\0", "arrived damaged; check the cable"),
        (lambda data: b"assert failed: main.c:7\r\n", 'printed text instead ("assert failed'),
    ],
)
def test_a_device_whose_answers_are_damaged_is_not_just_called_silent(cli, gadget, spoil, words):
    def respond(data):
        answer = gadget.behave(data)
        return spoil(answer) if gadget.node.node.beacon and answer.strip(b"\0") else answer

    gadget.respond = respond
    report = cli.report("run --nodes 2 --attach 2=tty --timeout 1s", status=1)
    assert words in report["failures"][0]


def test_a_device_with_another_id_or_too_small_a_build_is_refused(cli, gadget):
    assert "attached as node 3" in cli("run --attach 3=tty", status=1).stderr
    gadget.respond = lambda data: encode([wire.Hello(2, max_nodes=3)])
    assert "built for 3 nodes" in cli("run --attach 2=tty", status=1).stderr


def test_a_port_in_use_is_named(cli, gadget):
    cli.channel("--attach 2=tty")
    cli.refuses("run --attach 2=tty", "cannot open tty", "busy")


def test_a_slot_too_short_for_the_baud_rate_gets_advice(cli):
    done = cli("run --link serial --baud 9600 --slot-time 5ms --slots 20")
    assert "too short: at 9600 baud" in done.stderr
