"""Sending on a half-duplex line whose driver is enabled by RTS."""

import sys
import time
from collections.abc import Callable
from contextlib import suppress

import serial

from macstack.net.links.link import airtime

# pyserial lets termios.error through, which is no OSError.
PORT_ERRORS: tuple[type[Exception], ...] = (OSError,)
with suppress(ImportError):
    import termios

    PORT_ERRORS = (OSError, termios.error)


def send_with_rts(
    port: serial.Serial,
    data: bytes,
    clock: Callable[[], float] = time.perf_counter,
    sleep: Callable[[float], None] = time.sleep,
) -> None:
    """Hold RTS high until the last bit has left.

    flush() alone does not tell when that is: on many USB adapters it returns once the adapter
    has the bytes. So RTS also stays high for their airtime.
    """
    port.rts = True
    try:
        start = clock()
        port.write(data)
        if sys.platform == "win32":
            # There write() can itself last for the airtime, and flush() sleeps 50 ms at a time.
            while waiting := port.out_waiting:
                sleep(airtime(waiting, port.baudrate))
        else:
            start = clock()  # The thread may have been held up before it wrote.
            # A signal can interrupt flush(). A port that is gone fails again when RTS is lowered.
            with suppress(*PORT_ERRORS):
                port.flush()
        remaining = start + airtime(len(data), port.baudrate) - clock()
        if remaining > 0:
            sleep(remaining)
    finally:
        port.rts = False
