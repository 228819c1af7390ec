"""The ways in which a live capture ends."""

import asyncio
import os
import signal
import socket
import struct
import subprocess
import sys
import tty

import pytest

from macstack.capture.pcapng import PREAMBLE
from macstack.capture.reader import Capture
from macstack.lockstep import frames as wire
from macstack.lockstep.codec import encode, pack
from macstack.system import control_socket
from tests.support import wait_for

EXTCAP = [sys.executable, "-m", "macstack.capture.extcap"]


def capture(cli, interface, *flags, fifo="out", **options):
    argv = [*EXTCAP, "--capture", "--extcap-interface", interface, "--fifo", fifo, *flags]
    return cli.spawn(argv, **options)


async def test_a_channel_ends_before_its_first_record(cli, tmp_path):
    was_asked = asyncio.Event()

    async def hang_up(request, client):
        client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        was_asked.set()

    async with control_socket.serve(hang_up):
        extcap = capture(cli, f"macstack-{os.getpid()}")
        await was_asked.wait()
    extcap.finish()
    assert (tmp_path / "out").read_bytes() == PREAMBLE


def test_an_unplugged_bus_is_named_and_its_last_frame_is_kept(cli, tmp_path):
    bus, port = os.openpty()
    tty.setraw(port)
    name = os.ttyname(port)
    data = wire.Data(0, 1, 2, 0, 0, 0, 0, 0, 0, b"last")
    beacon = wire.Beacon(0, 2, 1, 2, 16, 0, 0, 0, 0, bytes(8))
    extcap = capture(cli, "macstack-bus", "--port", name)

    def is_heard():
        os.write(bus, encode([beacon, data, wire.Bye(0, b"heard")]))
        return (tmp_path / "out").exists() and b"heard" in (tmp_path / "out").read_bytes()

    wait_for(is_heard)
    os.close(bus)
    os.close(port)
    extcap.finish(status=1)
    assert extcap.err.read_text() == f"macstack: the bus {name} was unplugged\n"
    assert list(Capture(str(tmp_path / "out")))[-1].body == pack(data)


@pytest.mark.parametrize("ending", ["close", "interrupt"])
def test_wireshark_stops_while_no_channel_runs(cli, tmp_path, ending):
    os.mkfifo(tmp_path / "out")
    extcap = capture(cli, "macstack", env=os.environ | {"XDG_RUNTIME_DIR": str(tmp_path)})
    with (tmp_path / "out").open("rb") as fifo:
        assert fifo.read(len(PREAMBLE)) == PREAMBLE
        if ending == "interrupt":
            extcap.send_signal(signal.SIGINT)
            extcap.finish()
    extcap.finish()
    assert extcap.err.read_text() == ""


def test_wireshark_has_removed_its_fifo(cli):
    extcap = capture(cli, "macstack", fifo="gone/fifo")
    extcap.finish(status=1)
    assert "cannot write gone/fifo: no such file" in extcap.err.read_text()


def test_wireshark_does_not_wait_for_the_list_of_interfaces():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*EXTCAP, "--extcap-interfaces"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")
