"""What a user is told of serial ports and missing programs, on each system."""

import errno
import os
import sys
from unittest import mock

import pytest
import serial
from serial.tools import list_ports
from serial.tools.list_ports_common import ListPortInfo

from macstack import InputError
from macstack.cli import main
from macstack.net.links import open_link, serial_port
from macstack.net.links.link import SerialOptions
from macstack.net.links.ports import explain
from macstack.system import programs


def usb_port(device, **fields):
    port = ListPortInfo(device)
    vars(port).update(fields)
    return port


@pytest.fixture
def plugged_in(monkeypatch):
    ports = [
        ListPortInfo("/dev/ttyS0"),
        usb_port("COM10", vid=0x1A86, pid=0x7523, description="USB-SERIAL CH340 (COM10)"),
        usb_port(
            "COM9",
            vid=0x403,
            pid=0x6001,
            manufacturer="FTDI",
            product="FT232R\x1b[2J",
            serial_number="A5",
        ),
    ]
    monkeypatch.setattr(list_ports, "comports", lambda: ports)
    return ports


def test_ports_are_listed_with_their_usb_names(plugged_in, capfd):
    assert main(["ports"]) == 0
    assert [line.split() for line in capfd.readouterr().out.splitlines()[1:]] == [
        ["COM9", "0403:6001", "FTDI", r"FT232R\x1b[2J", "A5"],
        ["COM10", "1a86:7523", "USB-SERIAL", "CH340"],
        ["/dev/ttyS0"],
    ]


async def test_a_missing_port_suggests_those_that_exist(plugged_in):
    with pytest.raises(
        InputError, match=r"no such port; .* COM10 \(USB-SERIAL CH340\), /dev/ttyS0"
    ):
        await open_link("/dev/ttyNone", mock.Mock(), SerialOptions())
    plugged_in.clear()
    with pytest.raises(InputError, match="no serial port just now"):
        await open_link("/dev/ttyNone", mock.Mock(), SerialOptions())


@pytest.mark.parametrize(
    ("pyserial_says", "why"),
    [
        ("could not open port 'COM3': FileNotFoundError(2, 'Nicht gefunden.', None, 2)", "no such"),
        ("could not open port 'COM3': PermissionError(13, 'Denied.', None, 5)", "the port is busy"),
        ("could not open port 'COM3': OSError(22, 'It timed out.', None, 121)", "it timed out"),
        (
            "Cannot configure port: OSError(22, 'Wrong.', None, 87)",
            "its driver refuses 250000",
        ),
    ],
)
def test_an_error_of_windows_is_put_into_words(pyserial_says, why):
    message = str(explain("COM3", 250_000, serial.SerialException(pyserial_says)))
    assert message.startswith(f"cannot open COM3: {why}")


@pytest.mark.parametrize("port", ["/dev/ttys004", "/dev/cu.usbserial-A5"])
async def test_on_macos_only_a_real_port_is_set_to_a_high_rate(monkeypatch, port):
    opener = mock.Mock(side_effect=OSError(errno.EINVAL, os.strerror(errno.EINVAL)))
    monkeypatch.setattr(serial, "serial_for_url", opener)
    monkeypatch.setattr(sys, "platform", "darwin")
    with pytest.raises(InputError, match="its driver refuses"):
        await serial_port.open_link(port, mock.Mock(), SerialOptions(1_000_000))
    assert opener.call_args.args[1] == (1_000_000 if "usb" in port else 115_200)


@pytest.mark.parametrize(("system", "command"), [("win32", "winget"), ("darwin", "brew")])
def test_a_hint_names_the_systems_own_installer(monkeypatch, system, command):
    monkeypatch.setattr(sys, "platform", system)
    assert f"install it with: {command} install" in programs.missing("tshark")
