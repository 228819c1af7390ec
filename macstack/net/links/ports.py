"""The serial ports of this computer, and why one did not open, worded alike on every system."""

import errno
import re
import socket
import sys
from contextlib import suppress
from typing import NamedTuple

from macstack.errors import InputError, MacstackError
from macstack.net.links.link import LinkDown, TurnedAway
from macstack.net.links.serial_server import IN_USE
from macstack.text import printable, reason

_MAX_SUGGESTIONS = 4


class Port(NamedTuple):
    device: str
    usb_id: str = ""  # vendor and product, as in 0403:6001
    name: str = ""
    serial_number: str = ""


def list_ports() -> list[Port]:
    """USB ports come first, since a board or an adapter is most likely one of them."""
    ports = {port.device: port for port in [*_registered_ports(), *_described_ports()]}
    return sorted(ports.values(), key=_order)


def suggest_ports() -> str:
    """For the message about a port that is missing."""
    ports = list_ports()
    if not ports:
        return "this computer has no serial port just now; is the device plugged in?"
    names = [f"{port.device} ({port.name})" if port.name else port.device for port in ports]
    text = f"this computer has {', '.join(names[:_MAX_SUGGESTIONS])}"
    if len(names) > _MAX_SUGGESTIONS:
        text += ", and more that `macstack ports` lists"
    return printable(text)


def _order(port: Port) -> tuple[bool, str]:
    padded = re.sub(r"\d+", lambda number: number[0].zfill(8), port.device)  # COM9 before COM10
    return not port.usb_id, padded


def _described_ports() -> list[Port]:
    try:
        from serial.tools.list_ports import comports
    except AttributeError:  # Wine lacks one of the functions that it loads.
        return []
    ports = []
    for info in comports():
        name = info.product or info.description.removesuffix(f" ({info.device})")
        if name in ("n/a", info.name):
            name = ""
        if info.product and info.manufacturer and info.manufacturer not in name:
            name = f"{info.manufacturer} {name}"
        usb_id = "" if info.vid is None else f"{info.vid:04x}:{info.pid:04x}"
        ports.append(Port(info.device, usb_id, name, info.serial_number or ""))
    return ports


def _registered_ports() -> list[Port]:
    """Windows's own list. It has no names, but also the virtual ports that pyserial misses."""
    ports: list[Port] = []
    if sys.platform == "win32":
        import winreg

        place = r"HARDWARE\DEVICEMAP\SERIALCOMM"
        with suppress(OSError), winreg.OpenKey(winreg.HKEY_LOCAL_MACHINE, place) as key:
            _, values, _ = winreg.QueryInfoKey(key)
            for index in range(values):
                _, device, _ = winreg.EnumValue(key, index)
                ports.append(Port(device))
    return ports


_BUSY = "the port is busy: another program has it open"
_NO_PORT = "it is not a serial port"
_HINTS = {
    errno.EACCES: "permission denied; join the port's group (often dialout) and log in again",
    errno.EAGAIN: _BUSY,
    errno.EBUSY: _BUSY,
}

# On Windows, pyserial gives only the repr of the system's error, whose last number is its code.
_WINDOWS_ERROR = re.compile(r"""Error\(\d+, ['"](?P<words>.*)['"], None, (?P<code>\d+)\)""")
_NOT_FOUND = (2, 3, 123)  # the file, its folder, or a name that none can have
_ACCESS_DENIED = 5
_SHARING_VIOLATION = 32
_INVALID_PARAMETER = 87


class MissingPort(InputError):
    """It lists the other ports only when it is shown, since an unplugged one is tried often."""

    def __str__(self) -> str:
        return f"cannot open {self.args[0]}: no such port; {suggest_ports()}"


def explain(url: str, baud: int, error: Exception) -> MacstackError:
    if isinstance(error, ValueError):
        return InputError(f"cannot open {url}: {error}")
    if not isinstance(error, OSError):  # termios.error has the same arguments
        error = OSError(*error.args)
    if "://" in url and isinstance(error.__context__, socket.gaierror):
        return InputError(f"cannot connect to {url}: {reason(error.__context__)}")
    if "://" in url and isinstance(error.__context__, OSError):
        return LinkDown(reason(error.__context__))
    if "://" in url and (isinstance(error, ConnectionError) or "support RFC2217" in str(error)):
        return TurnedAway(f"the server hangs up, or does not speak RFC 2217: {IN_USE}")
    windows_error = _WINDOWS_ERROR.search(str(error))
    is_missing = windows_error and int(windows_error["code"]) in _NOT_FOUND
    if is_missing or error.errno == errno.ENOENT:
        return MissingPort(url)
    why = _why_on_windows(windows_error, baud) if windows_error else _why_on_unix(error, baud)
    return InputError(f"cannot open {url}: {why}")


def _why_on_unix(error: OSError, baud: int) -> str:
    if "Could not configure" in str(error):
        return _NO_PORT
    if sys.platform == "darwin" and error.errno == errno.EINVAL:
        return _refuses(baud)
    return _HINTS.get(error.errno or 0) or reason(error)


def _why_on_windows(error: re.Match[str], baud: int) -> str:
    code = int(error["code"])
    if code in (_ACCESS_DENIED, _SHARING_VIOLATION):
        return _BUSY
    if "Cannot configure" in error.string:
        return _refuses(baud) if code == _INVALID_PARAMETER else f"{_NO_PORT}, or it has failed"
    return error["words"].rstrip(".").lower()


def _refuses(baud: int) -> str:
    return f"its driver refuses {baud} baud"
