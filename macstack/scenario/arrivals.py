"""The arrivals file: CSV with the columns `slot,node`, a row a packet."""

import csv
import io
import re
from array import array
from bisect import bisect_left
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from macstack.errors import InputError
from macstack.system.files import StrPath, read_text

MAX_BYTES = 32 << 20
MAX_SLOT = 10**12

_MAX_LINES_TO_HEADER = 50
_MAX_HEADER_LENGTH = 10_000
_DELIMITERS = ",;\t|"
_SPREADSHEET_ERROR = re.compile(r"#+|#[A-Z/0]+[!?]?")  # such as ####, #N/A and #VALUE!


class Recorded:
    """The arrivals of a file, as (slot, node) in the order of their slots.

    Each is kept as the one number `slot * radix + node`, since a file can have millions.
    """

    def __init__(self, path: StrPath, nodes: int) -> None:
        self._radix = nodes + 1
        packed = (slot * self._radix + node for slot, node in _read_arrivals(path, nodes))
        self._packed = array("q", sorted(packed))

    def __len__(self) -> int:
        return len(self._packed)

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return (divmod(packed, self._radix) for packed in self._packed)

    def count_before(self, slot: int) -> int:
        return bisect_left(self._packed, slot * self._radix)

    @property
    def start(self) -> int:
        """The slot of the first arrival."""
        if not self._packed:
            return 0
        return self._packed[0] // self._radix

    @property
    def end(self) -> int:
        """The slot after the last arrival."""
        if not self._packed:
            return 0
        return (self._packed[-1] // self._radix) + 1


class _Header(NamedTuple):
    line: int
    delimiter: str
    names: list[str]


def _read_arrivals(path: StrPath, nodes: int) -> Iterator[tuple[int, int]]:
    lines = io.StringIO(read_text(path, MAX_BYTES))
    header = _find_header(lines, path)
    reader = csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True, strict=True)
    try:
        for row in reader:
            # Files that were joined end to end repeat the header.
            if _is_blank(row) or _is_remark(row) or _names(row) == header.names:
                continue
            yield _parse_row(row, header, nodes)
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path}, line {header.line + reader.line_num}: {error}") from None


def _find_header(lines: Iterator[str], path: StrPath) -> _Header:
    for number, line in enumerate(islice(lines, _MAX_LINES_TO_HEADER), 1):
        text = line[:_MAX_HEADER_LENGTH]
        for delimiter in _DELIMITERS:
            reader = csv.reader([text], delimiter=delimiter, skipinitialspace=True)
            names = _names(next(reader, []))
            if "slot" not in names or "node" not in names:
                continue
            if names.count("slot") > 1 or names.count("node") > 1:
                raise InputError(f"{path}, line {number}: two columns have the same name")
            return _Header(number, delimiter, names)
    raise InputError(f"{path}: no header with the columns slot and node")


def _parse_row(row: list[str], header: _Header, nodes: int) -> tuple[int, int]:
    columns = len(header.names)
    if not _is_blank(row[columns:]):
        raise ValueError(f"the row has {len(row)} cells, and the header {columns}")
    slot = _number_in(row, header, "slot")
    node = _number_in(row, header, "node")
    if not 1 <= node <= nodes:
        raise ValueError(f"there is no node {node} in a network of {nodes}")
    if slot > MAX_SLOT:
        raise ValueError(f"slot {slot} is past the limit of {MAX_SLOT:,}")
    return slot, node


def _number_in(row: list[str], header: _Header, column: str) -> int:
    index = header.names.index(column)
    cell = row[index] if index < len(row) else ""
    return whole_number(cell, column, header.delimiter)


def _is_blank(cells: list[str]) -> bool:
    return not "".join(cells).strip()


def _is_remark(row: list[str]) -> bool:
    """A spreadsheet's error also starts with `#`, but skipping it would lose a packet."""
    return row[0].startswith("#") and not _SPREADSHEET_ERROR.fullmatch(row[0].strip())


def _names(row: list[str]) -> list[str]:
    return [cell.strip().strip("'").lower() for cell in row]


_MAX_DIGITS = 19

_POINT_AND_THREE_DIGITS = re.compile(r"[1-9]\d{0,2}\.\d{3}")  # 1.500
_COMMA_AND_THREE_DIGITS = re.compile(r"[1-9]\d{0,2},\d{3}")  # 1,500
_ZERO_FRACTION = re.compile(r"(\d{1,15})[.,]0+")  # 15.0
_EXPONENT = re.compile(r"(\d)[.,]?(\d{0,30})[eE]\+?(\d\d?)")  # 1.500e+03
_GROUPED = re.compile(r"[1-9]\d{0,2}([,.'_\s\u2019])\d{3}(\1\d{3}){0,3}")  # 1 500 000


def whole_number(cell: str, column: str, delimiter: str) -> int:
    """Raises ValueError, which names the column, rather than guess."""
    text = cell.strip().lstrip("'+")
    if text.isdecimal() and len(text) <= _MAX_DIGITS:
        return int(text)
    if _is_ambiguous(text, delimiter):
        raise ValueError(f"{column} {text!r} could be thousands or a fraction; write digits only")
    # This comes before fractions, so that 1,000 is a thousand.
    if _GROUPED.fullmatch(text):
        return int(re.sub(r"\D", "", text))
    if match := _ZERO_FRACTION.fullmatch(text):
        return int(match[1])
    if match := _EXPONENT.fullmatch(text):
        first_digit, decimals, exponent = match.groups()
        places = int(exponent)
        # numpy writes every digit. With fewer digits than places, a spreadsheet has rounded it.
        is_exact = len(decimals) >= places
        has_fraction = decimals[places:].strip("0") != ""
        if is_exact and not has_fraction:
            return int(first_digit + decimals[:places])
    raise ValueError(f"{column} must be a whole number, not {text[:40]!r}")


def _is_ambiguous(text: str, delimiter: str) -> bool:
    """A file with commas between its cells is not from a country with a decimal comma."""
    if _POINT_AND_THREE_DIGITS.fullmatch(text):
        return True
    return delimiter != "," and _COMMA_AND_THREE_DIGITS.fullmatch(text) is not None
