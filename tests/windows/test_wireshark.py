"""Wireshark has no build that runs here. A batch file stands in for tshark, and a small program
for the named pipe that Wireshark makes."""

import os
import shutil
from pathlib import Path

import pytest

from firmware_sim import Bus
from macstack.capture.reader import Capture

FOLDERS = """\
@echo Personal configuration:\tC:\\shark
@echo Personal Lua Plugins:\tC:\\shark\\plugins
@echo Personal Extcap path:\tC:\\shark\\extcap
"""
EXTCAP = r"C:\shark\extcap\macstack.bat"


@pytest.fixture
def wireshark(windows):
    drive = Path(os.environ["WINEPREFIX"], "drive_c")
    folder = drive / "Program Files/Wireshark"
    folder.mkdir(exist_ok=True)
    (folder / "tshark.bat").write_text(FOLDERS, newline="\r\n")
    assert EXTCAP in windows("wireshark install")
    yield
    assert windows("wireshark uninstall").count("removed") == 2
    shutil.rmtree(folder)


def test_a_missing_wireshark_is_named(windows):
    install = windows.start("wireshark install")
    install.finish(status=1)
    assert b"winget install" in install.err


def test_a_run_is_captured_live(windows, wireshark, tmp_path):
    windows.start("run --link memory --slot-time 10ms --slots 9999")
    windows.python("wireshark_pipe.py", EXTCAP, "20000", "--extcap-interface", "macstack")
    assert len(list(Capture(str(tmp_path / "live.pcapng")))) > 100


def test_a_line_is_captured_live(windows, wireshark, cli, tmp_path):
    with Bus(2) as bus:
        windows.plug("COM5", bus.ports[0])
        cli.start(f"hub {bus.ports[1]} --nodes 2")
        flags = ["--extcap-interface", "macstack-bus", "--port", "COM5"]
        windows.python("wireshark_pipe.py", EXTCAP, "3000", *flags)
    assert len(list(Capture(str(tmp_path / "live.pcapng")))) > 10


def test_the_extcap_ends_with_wireshark_while_no_channel_runs(windows, wireshark):
    listed = windows.python("wireshark_pipe.py", EXTCAP, "1", "--extcap-interface", "macstack")
    assert "value=macstack-bus" in listed
