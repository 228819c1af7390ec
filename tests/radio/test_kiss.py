"""KISS modems: the framing, and real processes on a modem's TCP port or serial port."""

import json
import os
import socket
import subprocess
import sys
from contextlib import closing

import pytest
from hypothesis import given
from hypothesis import strategies as st

from macstack.core import frames as v2
from macstack.core.frames import HIDES_COLLISIONS
from macstack.core.kiss import FEND, KISS_DATA, Kiss, kiss_message
from macstack.lockstep.codec import pack
from macstack.system.pty import Pty
from tests.support import frame_on_air, kiss_encode, wait_for

# An APRS beacon from N0CALL, and a message for the modem's second port.
AX25 = bytes.fromhex("82a0a4a64040e0 9c6086829898 61 03f0") + b">hello"
OTHERS = kiss_message(KISS_DATA, AX25) + kiss_message(0x10, pack(v2.Beacon(9, 0)))
NO_CSMA = bytes.fromhex("c002ffc0 c00300c0 c00501c0")
CALL = v2.Announce(0, 3, 1 | HIDES_COLLISIONS, 64, 0, 10_000, called=2)

payloads = st.lists(st.sampled_from(b"\0\xc0\xdb\xdc\xdd\x21"), max_size=30).map(bytes)


@given(st.lists(payloads), st.integers(1, 40), st.binary(max_size=30))
def test_frames_survive_any_bytes_any_cuts_and_the_traffic_of_others(payloads, cut, junk):
    frames = [v2.Data(0, 0, 0, 2, 1, 0, 0, payload) for payload in payloads]
    stream = b"\1" + junk.replace(FEND, b"")
    stream += b"".join(OTHERS + kiss_encode([frame]) for frame in frames)
    unframer = Kiss()
    on_air = [
        data
        for at in range(0, len(stream), cut)
        for data in unframer.messages(stream[at : at + cut])
    ]
    assert all(len(data) >= 15 for data in on_air)
    assert list(filter(None, map(frame_on_air, on_air))) == frames


@pytest.fixture(params=["tcp", "serial"])
def modem(request):
    """Its URL, and a function that gives the file descriptor of its end once that is open."""
    if request.param == "serial":
        with closing(Pty()) as pty:
            yield f"kiss:{pty.path}", lambda: pty.master
        return
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(30)
        accepted = []

        def accept():
            accepted.append(server.accept()[0])
            return accepted[0].fileno()

        yield f"kiss:tcp://127.0.0.1:{server.getsockname()[1]}", accept
        for connection in accepted:
            connection.close()


def read(fd):
    os.set_blocking(fd, False)
    try:
        return os.read(fd, 4096)
    except BlockingIOError:
        return b""


def read_until_a_frame(fd, prompt=b""):
    """A port forgets what came before it was opened, so `prompt` is repeated."""
    data = bytearray()

    def has_frame():
        os.write(fd, prompt)
        data.extend(read(fd))
        return Kiss().messages(bytes(data))

    return bytes(wait_for(has_frame)[0]), bytes(data)


def test_a_node_switches_csma_off_pads_its_frames_and_ignores_others(cli, modem):
    url, connect = modem
    cli.start(f"node --id 2 --connect {url}")
    frame, stream = read_until_a_frame(connect(), OTHERS + kiss_encode([CALL]) + OTHERS)
    assert stream.startswith(NO_CSMA)
    assert len(frame) == 15 and frame_on_air(frame).src == 2


def test_a_hub_takes_a_modem_for_silent_and_others_traffic_for_no_collision(cli, modem):
    url, connect = modem
    hub = cli.start(f"hub {url} --nodes 3 --slots 10 --answer-time 20ms --json -")
    fd = connect()
    frame, stream = read_until_a_frame(fd, OTHERS)
    for _ in range(10):
        os.write(fd, OTHERS)
    report = hub.report()
    announce = frame_on_air(frame)
    assert stream.startswith(NO_CSMA)
    assert (announce.protocol, announce.mtu) == (1 | HIDES_COLLISIONS, 64)
    assert (report["idle"], report["collisions_heard_as"], report["truth"]) == (10, "silent", None)


def test_the_passive_listener_writes_nothing(cli, modem, tmp_path):
    url, connect = modem
    capture = tmp_path / "c.pcapng"
    flags = ["--capture", "--extcap-interface", "macstack-bus", "--fifo", capture, "--port", url]
    cli.spawn([sys.executable, "-m", "macstack.capture.extcap", *flags])
    fd = connect()
    slots = iter(range(10_000))

    def has_slots():
        slot = next(slots)
        os.write(fd, OTHERS + kiss_encode([CALL._replace(slot=slot), v2.Beacon(slot, 0)]))
        return capture.exists() and capture.stat().st_size > 2000

    wait_for(has_slots)
    entries = [json.loads(line) for line in cli(f"decode --json {capture}").stdout.splitlines()]
    assert {entry["type"] for entry in entries} == {"settings", "announce", "beacon", "feedback"}
    assert read(fd) == b""


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("hub kiss: --nodes 2", "write kiss:PORT"),
        ("hub kiss://localhost:8001 --nodes 2", "kiss:tcp://HOST:PORT"),
        ("hub tcp://127.0.0.1:8001 --nodes 2", "kiss:tcp://HOST:PORT"),
        ("hub kiss:/dev/nothing --nodes 2", "no such port"),
        ("hub kiss:/dev/null --nodes 2 --rts", "keys its radio"),
        ("hub /dev/null --nodes 2 --collisions silnet", "did you mean 'silent'"),
        ("node --id 1 --connect kiss:tcp://nowhere", "write tcp://HOST:PORT"),
        ("channel --bus kiss:/dev/null", "use `macstack hub"),
    ],
)
def test_bad_input_is_refused(cli, line, words):
    cli.refuses(line, words, stdin=subprocess.DEVNULL)
