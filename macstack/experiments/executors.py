"""Where a sweep's cells run: in a pool of processes, or on a Dask cluster."""

import multiprocessing
import os
import signal
import sys
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor
from contextlib import AbstractContextManager, contextmanager

from macstack.errors import InputError, MacstackError
from macstack.system.processes import die_with

_MAX_JOBS_ON_WINDOWS = 61  # the most that its process pool takes


def open_executor(jobs: int | None, scheduler: str | None) -> AbstractContextManager[Executor]:
    """The cluster of a Dask scheduler, or else `jobs` processes, by default one for each core."""
    if scheduler:
        return _dask_cluster(scheduler)
    return _process_pool(jobs)


@contextmanager
def _process_pool(jobs: int | None) -> Iterator[Executor]:
    if not jobs and hasattr(os, "sched_getaffinity"):
        jobs = len(os.sched_getaffinity(0))
    if jobs and sys.platform == "win32":
        jobs = min(jobs, _MAX_JOBS_ON_WINDOWS)
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    other_children = set(multiprocessing.active_children())
    with ProcessPoolExecutor(jobs, context, _start_worker, (os.getpid(),)) as pool:
        try:
            _fork_workers(pool)
            yield pool
        except BrokenExecutor:
            raise MacstackError("a worker died; run the same command to resume") from None
        finally:
            # After an interrupt, the pool would otherwise wait for all its cells to end.
            for worker in set(multiprocessing.active_children()) - other_children:
                worker.kill()


def _fork_workers(pool: Executor) -> None:
    """A Ctrl-C would give a traceback in a worker that has yet to ignore it."""
    if sys.platform == "linux":
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        pool.submit(int)  # The first job forks them all.
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _start_worker(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent deals with Ctrl-C.
    die_with(parent)


@contextmanager
def _dask_cluster(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'dask[distributed]'") from None
    try:
        client = Client(address, timeout=5, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach the Dask scheduler at {address}: {error}") from None
    with client:
        yield client.get_executor()  # type: ignore[no-untyped-call]
