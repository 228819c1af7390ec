"""Says why a serial port did not open, in the same words on every system."""

import errno
import re
import sys

from macstack.errors import InputError, MacstackError
from macstack.links.link import LinkDown
from macstack.links.port_list import suggest_ports
from macstack.text import reason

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
    if "://" in url and isinstance(error.__context__, OSError):
        return LinkDown(reason(error.__context__))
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
