"""Child processes that cannot outlive their parent.

Linux kills such a child for us. Elsewhere a Python child watches its parent from a thread, and
any other child gets a watchdog.
"""

import ctypes
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

if sys.platform == "win32":
    import psutil

Child = subprocess.Popen[bytes]

_libc = ctypes.CDLL(None) if sys.platform == "linux" else None

# These are options of Linux's prctl().
_PR_SET_PDEATHSIG = 1
_PR_SET_NAME = 15

_PARENT_CHECK = 0.2  # seconds
_WATCHDOG = 'read line; kill -s KILL -- "-$0"'  # at the end of its input, it kills the group $0

_watchdogs: dict[Child, Child] = {}  # by the child that each guards


def die_with(parent: int, name: str = "") -> None:
    """In a child: end when the parent does. On Linux, also show in `ps` as `name`."""
    if not _libc:
        threading.Thread(target=_exit_after, args=(parent,), daemon=True).start()
        return
    _libc.prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
    if name:
        _libc.prctl(_PR_SET_NAME, name.encode())
    if os.getppid() != parent:  # The parent died before the signal was asked for.
        os._exit(1)


def _exit_after(parent: int) -> None:
    if sys.platform == "win32":  # getppid() would go on naming a dead parent
        with suppress(psutil.NoSuchProcess):
            psutil.Process(parent).wait()
    else:
        while os.getppid() == parent:
            time.sleep(_PARENT_CHECK)
    os._exit(1)


def is_running(pid: int) -> bool:
    if sys.platform == "win32":  # signal 0 would be a Ctrl-C
        return psutil.pid_exists(pid)
    try:
        os.kill(pid, 0)
    except OSError:
        return False
    return True


def stay_on_one_core() -> None:
    """Keep this process, and those that it starts, on the core that it is on.

    Channel and nodes mostly wait for each other, and waking an idle core can take longer than
    their work in a slot. As batch processes they do not interrupt each other either, so all
    beacons go out before the first answer comes back.
    """
    if _libc:
        with suppress(OSError, ValueError):
            os.sched_setaffinity(0, {_libc.sched_getcpu()})
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def spawn(argv: Sequence[str], **options: Any) -> Child:
    """Start a program that dies with this process. This is not for Windows.

    Linux ties a child to the thread that starts it, so that thread has to last.
    """
    if _libc:
        return _spawn_apart(argv, preexec_fn=partial(die_with, os.getpid()), **options)
    child = _spawn_apart(argv, **options)
    _watchdogs[child] = _spawn_apart(["/bin/sh", "-c", _WATCHDOG, str(child.pid)])
    return child


def spawn_module(module: str, *args: str, **options: Any) -> Child:
    """Run a module in a Python that finds the same packages as this one.

    The module has to end by itself: when its standard input closes, or through `die_with`.
    """
    path = os.pathsep.join(entry or "." for entry in sys.path)
    argv = [sys.executable, "-P", "-m", module, *args]
    return _spawn_apart(argv, env=os.environ | {"PYTHONPATH": path}, **options)


def _spawn_apart(argv: Sequence[str], **options: Any) -> Child:
    """The terminal's Ctrl-C does not reach such a child."""
    if sys.platform == "win32":
        options["creationflags"] = subprocess.CREATE_NEW_PROCESS_GROUP
    else:
        options["start_new_session"] = True
    return subprocess.Popen(argv, stdin=subprocess.PIPE, bufsize=0, **options)


def stop(child: Child, grace: float = 0) -> None:
    """Close the child's input, and after `grace` seconds kill it with all that it started."""
    if watchdog := _watchdogs.pop(child, None):
        watchdog.kill()
        stop(watchdog)
    if child.stdin:
        child.stdin.close()
    with suppress(subprocess.TimeoutExpired):
        child.wait(grace)
    if child.returncode != 0:
        _kill_group(child)
    child.wait()
    for pipe in (child.stdout, child.stderr):
        if pipe:
            pipe.close()


def _kill_group(child: Child) -> None:
    with suppress(ProcessLookupError, PermissionError):
        if sys.platform == "win32":
            child.kill()
        else:
            os.killpg(child.pid, signal.SIGKILL)


def how_it_ended(returncode: int) -> str:
    if returncode < 0:
        return f"was killed by signal {-returncode}"
    return f"exited with status {returncode}"
