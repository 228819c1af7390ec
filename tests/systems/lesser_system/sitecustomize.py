"""On PYTHONPATH, this takes from Python on Linux what the system in $LIKE lacks."""

import os
import socket
from functools import partial

from macstack.system import processes

processes._libc = None  # Only Linux kills the children of a dead parent.
if os.environ["LIKE"] == "windows":
    socket.socketpair = partial(socket.socketpair, socket.AF_UNIX)
    del os.fork, os.openpty, socket.AF_UNIX
