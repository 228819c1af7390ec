"""Linux's RS-485 mode, in which the serial driver switches RTS by itself.

It releases the line as the last bit leaves, where `tcdrain` can return milliseconds later. The
structure and its flags are those of `linux/serial.h`.
"""

import struct
import sys

import serial

_TIOCGRS485 = 0x542E
_TIOCSRS485 = 0x542F
_SETTINGS = struct.Struct("I28s")  # the flags; then the delays, which stay as they are
_ENABLED = 1
_RTS_ON_SEND = 2
_RTS_AFTER_SEND = 4
_OURS = _ENABLED | _RTS_ON_SEND | _RTS_AFTER_SEND


def enable_rs485_mode(port: serial.Serial, is_inverted: bool) -> bool:
    """Returns whether the driver has that mode, with this polarity. It outlasts the program."""
    if sys.platform != "linux":
        return False
    import fcntl

    fd = port.fileno()
    wanted = _ENABLED | (_RTS_AFTER_SEND if is_inverted else _RTS_ON_SEND)
    try:
        before = fcntl.ioctl(fd, _TIOCGRS485, bytes(_SETTINGS.size))
        flags, rest = _SETTINGS.unpack(before)
        after = fcntl.ioctl(fd, _TIOCSRS485, _SETTINGS.pack((flags & ~_OURS) | wanted, rest))
        # A driver clears the flags that it lacks, and reports no error.
        if (_SETTINGS.unpack(after)[0] & _OURS) == wanted:
            return True
        fcntl.ioctl(fd, _TIOCSRS485, before)
    except OSError:
        pass
    return False
