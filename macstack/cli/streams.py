"""Standard streams whose failure does not cut a command short.

A command whose reader has gone, as in `| head`, still has files to write and a status to give.
So what it prints from then on is dropped, and it carries on.
"""

import io
import os
import sys
from collections.abc import AsyncIterator, Iterator
from contextlib import (
    ExitStack,
    asynccontextmanager,
    contextmanager,
    nullcontext,
    redirect_stderr,
    redirect_stdout,
)
from dataclasses import dataclass
from typing import Any, BinaryIO, TextIO

from macstack.system.files import reader_has_gone
from macstack.system.writers import BackgroundWriter, write_all

STALL_S = 1.5  # after which the reader of standard error is taken to have stopped


class OutputEnded(Exception):
    """Stops a command that has nothing to do but print."""


@dataclass
class Output:
    """The state of one stream."""

    stops_command: bool = False  # the write that fails raises OutputEnded
    ended: bool = False
    error: OSError | None = None  # why it has ended, unless its reader has merely gone


@contextmanager
def guarded_streams() -> Iterator[Output]:
    """Gives the state of standard output. Streams that a caller has replaced are left alone."""
    _fill_closed_descriptors()
    output = Output()
    with ExitStack() as stack:
        if sys.stdout is sys.__stdout__:
            stdout = stack.enter_context(_guard(sys.stdout, 1, output))
            stack.enter_context(redirect_stdout(stdout))
        if sys.stderr is sys.__stderr__:
            stderr = stack.enter_context(_guard(sys.stderr, 2, Output()))
            stack.enter_context(redirect_stderr(stderr))
        yield output


def output_has_ended() -> bool:
    """Whether standard output is being dropped."""
    file = getattr(sys.stdout, "buffer", None)
    return isinstance(file, _GuardedFile) and file.output.ended


@asynccontextmanager
async def errors_in_background() -> AsyncIterator[None]:
    """Meanwhile no reader of standard error can hold the command up, not even a paused terminal."""
    file = getattr(sys.stderr, "buffer", None)
    if not isinstance(file, _GuardedFile):
        yield
        return
    writer = file.background = BackgroundWriter(lambda: nullcontext(file.raw_file))
    try:
        yield
    finally:
        sys.stderr.flush()
        file.background = None
        await writer.close(lambda: False, stall_s=STALL_S)
        file.output.ended = writer.error is not None


def _fill_closed_descriptors() -> None:
    """After `>&-`, the next file to be opened would get descriptor 1, and all that is printed."""
    if not _is_open(0):
        _move(os.open(os.devnull, os.O_RDONLY), 0)
        sys.stdin = open(0, closefd=False)  # noqa: SIM115
    if not _is_open(1):
        # A pipe without a reader, so that a command that must deliver its data still fails.
        reader, writer = os.pipe()
        os.close(reader)
        _move(writer, 1)
    if not _is_open(2):
        _move(os.open(os.devnull, os.O_WRONLY), 2)


def _is_open(fd: int) -> bool:
    try:
        os.fstat(fd)
    except OSError:
        return False
    return True


def _move(fd: int, target: int) -> None:
    if fd != target:
        os.dup2(fd, target)
        os.close(fd)
    os.set_inheritable(target, True)


@contextmanager
def _guard(stream: TextIO | None, fd: int, output: Output) -> Iterator[TextIO]:
    if stream is None:
        stream = open(fd, "w", errors="backslashreplace", closefd=False)  # noqa: SIM115
    stream.flush()
    # With `python -u` there is no buffer between the text and the file.
    file: Any = getattr(stream.buffer, "raw", stream.buffer)
    guarded = io.TextIOWrapper(
        _GuardedFile(file, output),
        # Windows would write to a pipe in a legacy code page, which JSON may not be in.
        encoding="utf-8" if sys.platform == "win32" else stream.encoding,
        errors="backslashreplace" if stream.errors == "strict" else stream.errors,
        line_buffering=bool(stream.line_buffering),
        write_through=file is stream.buffer,
    )
    try:
        yield guarded
    finally:
        guarded.flush()


class _GuardedFile(io.RawIOBase):
    def __init__(self, file: BinaryIO, output: Output) -> None:
        self.raw_file = file
        self.background: BackgroundWriter | None = None
        self.output = output
        self.name = file.name

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self.raw_file.fileno()

    def isatty(self) -> bool:
        return self.raw_file.isatty()

    def write(self, data: Any) -> int:
        if self.background:
            self.background.write(bytes(data))
        elif not self.output.ended:
            try:
                write_all(self.raw_file, data)
            except OSError as error:
                self._end(error)
        return len(data)

    def _end(self, error: OSError) -> None:
        self.output.ended = True
        if not reader_has_gone(error):
            self.output.error = error
        if self.output.stops_command:
            raise OutputEnded from None
