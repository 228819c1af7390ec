"""Reading text as editors and spreadsheets save it, and writing without doing damage."""

import codecs
import errno
import os
import stat
import sys
from collections.abc import Iterable
from pathlib import Path

from macstack.errors import InputError, MacstackError
from macstack.text import reason

StrPath = str | os.PathLike[str]

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ZIP_MAGIC = b"PK\3\4"  # .xlsx and .ods
_OLE_MAGIC = b"\xd0\xcf\x11\xe0"  # .xls
_DOS_END_OF_FILE = "\x1a"
_WINDOWS_PIPES = "\\\\.\\pipe\\"


def read_text(path: StrPath, limit: int) -> str:
    """The text of a file of up to `limit` bytes, with plain newlines."""
    try:
        with Path(path).open("rb") as file:
            raw = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {reason(error)}") from None
    if len(raw) > limit:
        raise InputError(f"{path} is larger than the limit of {limit >> 20} MiB")
    if raw.startswith((_ZIP_MAGIC, _OLE_MAGIC)):
        raise InputError(f"{path} is a workbook or an archive; save it as plain text or CSV")
    # Keys and numbers are ASCII. Bytes of a legacy code page can only be in remarks, or in a
    # path, which is then reported as missing.
    text = raw.decode(_guess_encoding(raw), errors="replace").replace("\ufeff", "")
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.removesuffix(_DOS_END_OF_FILE)


def _guess_encoding(raw: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero byte in its first character, which is ASCII.
    if raw[0:1] == b"\0":
        return "utf-16-be"
    if raw[1:2] == b"\0":
        return "utf-16-le"
    return "utf-8"


def check_outputs(outputs: Iterable[StrPath | None], inputs: Iterable[StrPath | None] = ()) -> None:
    """Fail now, with no file changed, if an output cannot be written or names a file twice."""
    taken = {_identity(Path(path)): "an input" for path in inputs if path}
    for name in outputs:
        if name is None:
            continue
        identity = "-" if name == "-" else _identity(Path(name))
        if identity in taken and str(name).lower() != os.devnull:
            raise InputError(f"cannot write {name}: it is also {taken[identity]} of this command")
        taken[identity] = "another output"
        if name == "-":
            continue
        try:
            _try_opening(Path(name))
        except OSError as error:
            raise InputError(f"cannot write {name}: {reason(error)}") from None


def is_windows_pipe(path: StrPath) -> bool:
    """This goes by the name, since even a stat() would take the pipe's one connection."""
    return sys.platform == "win32" and str(path).lower().startswith(_WINDOWS_PIPES)


def is_same_file(one: StrPath, other: StrPath) -> bool:
    return _identity(Path(one)) == _identity(Path(other))


def _identity(path: Path) -> object:
    """A value that is equal for all names of one file, whether it exists yet or not."""
    if is_windows_pipe(path):
        return str(path)
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino


def _try_opening(path: Path) -> None:
    if is_windows_pipe(path) or path.is_fifo():
        return  # Opening it would wait for a reader, and closing it would end that reader.
    existed = path.exists()
    path.open("ab").close()
    if not existed:
        path.resolve().unlink()


def write_whole(path: StrPath, text: str) -> None:
    """Replace a file in one step, so that a full disk leaves the old one as it was."""
    target = Path(path)
    try:
        if _can_be_replaced(target):
            _replace(target, text)
        else:
            target.write_text(text, encoding="utf-8", newline="\n")
    except OSError as error:
        raise MacstackError(f"cannot write {path}: {reason(error)}") from None


def _can_be_replaced(target: Path) -> bool:
    """A link, a FIFO or a device has to stay what it is, so it is written in place."""
    if os.path.lexists(target) and not stat.S_ISREG(target.lstat().st_mode):
        return False
    return os.access(target.parent, os.W_OK)


def _replace(target: Path, text: str) -> None:
    scratch = target.with_name(f".{target.name}.{os.getpid()}")
    try:
        scratch.write_text(text, encoding="utf-8", newline="\n")
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def reader_has_gone(error: OSError) -> bool:
    if sys.platform == "win32" and error.errno == errno.EINVAL:  # its word for a broken pipe
        return True
    return isinstance(error, ConnectionError)
