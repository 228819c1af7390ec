"""Makes Wine 8 behave as Windows does. tools/wine installs it there."""

import _winapi
import ctypes
import sys
from importlib.util import find_spec

ACCESS_DENIED = 5
TIMEOUT = 1460

open_ports = {}  # their names, by handle


def create_file(name, *args):
    """Windows lets a port be opened once, and Wine as often as one likes."""
    if name in open_ports.values():
        ctypes.windll.kernel32.SetLastError(ACCESS_DENIED)
        return win32.INVALID_HANDLE_VALUE
    handle = wine_create(name, *args)
    if handle != win32.INVALID_HANDLE_VALUE:
        open_ports[handle] = name
    return handle


def close_handle(handle):
    open_ports.pop(handle, None)
    return wine_close(handle)


def get_overlapped_result(*args):
    """On Windows a read that times out succeeds with no bytes. Wine 8 calls it an error."""
    return wine_result(*args) or win32.GetLastError() == TIMEOUT


# Wine lacks what these two need, and Python can do without them.
vars(_winapi).pop("CopyFile2", None)
sys.modules["_wmi"] = None

if find_spec("serial"):  # It is missing while macstack is being installed.
    from serial import win32

    wine_create, win32.CreateFile = win32.CreateFile, create_file
    wine_close, win32.CloseHandle = win32.CloseHandle, close_handle
    wine_result, win32.GetOverlappedResult = win32.GetOverlappedResult, get_overlapped_result
