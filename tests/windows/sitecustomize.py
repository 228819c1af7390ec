"""Makes Wine's COM ports behave as those of Windows. tools/wine installs it there."""

import ctypes

from serial import win32

ACCESS_DENIED = 5
TIMEOUT = 1460

open_ports = {}  # their names, by handle
wine_create, wine_close, wine_result = (
    win32.CreateFile,
    win32.CloseHandle,
    win32.GetOverlappedResult,
)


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


win32.CreateFile = create_file
win32.CloseHandle = close_handle
win32.GetOverlappedResult = get_overlapped_result
