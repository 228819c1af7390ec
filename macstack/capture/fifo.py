"""The pipe through which an extcap hands its capture to Wireshark."""

import os
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

from macstack.system.files import is_windows_pipe

_READER_CHECK = 0.2  # seconds


def open_fifo(path: str) -> BinaryIO:
    """Also ends this process once Wireshark stops reading. On a quiet channel, no write tells."""
    if is_windows_pipe(path):
        fifo = Path(path).open("w+b", 0)  # noqa: SIM115 - peeking takes the right to read
        check = partial(_peek, fifo)
    else:
        fifo = Path(path).open("wb", 0)  # noqa: SIM115
        check = partial(_open_again, path)
    threading.Thread(target=_exit_with_reader, args=(fifo, check), daemon=True).start()
    return fifo


def _exit_with_reader(fifo: BinaryIO, check: Callable[[], None]) -> None:
    with suppress(OSError, ValueError):
        while True:
            check()
            time.sleep(_READER_CHECK)
    if not fifo.closed:  # Otherwise this process is about to exit with a status of its own.
        os._exit(0)


def _peek(pipe: BinaryIO) -> None:
    """Raises OSError if the other end has closed."""
    if sys.platform == "win32":
        import _winapi
        import msvcrt

        _winapi.PeekNamedPipe(msvcrt.get_osfhandle(pipe.fileno()))


def _open_again(path: str) -> None:
    """Raises OSError for a FIFO that has no reader. poll() would tell that only on Linux."""
    os.close(os.open(path, os.O_WRONLY | getattr(os, "O_NONBLOCK", 0)))
