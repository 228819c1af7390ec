"""A sweep's folder: `cells.csv` has the results, and `settings.json` says what they rest on."""

import csv
import hashlib
import io
import json
import logging
from collections.abc import Iterable, Sequence
from pathlib import Path

import msgspec

from macstack.errors import InputError
from macstack.experiments.cells import LINK_COLUMNS, Cell, Point, Result
from macstack.protocols.base import Schedule
from macstack.protocols.registry import BUILT_IN, find_protocol
from macstack.runner.backlog import too_many_queued
from macstack.scenario.derived import network_of, runs_until_delivered, slots_of
from macstack.scenario.links import collisions_of
from macstack.scenario.scenario import Scenario
from macstack.system.files import check_outputs, read_text, write_whole
from macstack.text import count, reason

_HEADER = (*Cell._fields, *Result._fields)
_KEYS_SINCE_1_0 = ("revision", "until_delivered")  # Release 1.0's settings.json lacks these.
# The settings that decide a result on a link, and are no column.
_LINK_KEYS = (
    "link",
    "interval",
    "turnaround",
    "latency",
    "guard",
    "echo",
    "slot_time",
    "answer_time",
    "mtu",
    "network",
    "frame_limit",
)
_MAX_CELLS_BYTES = 1 << 28
_MAX_SETTINGS_BYTES = 1 << 20

log = logging.getLogger("macstack")


class Store:
    """A row is added as each cell ends, so that a sweep can resume."""

    def __init__(self, folder: Path, base: Scenario) -> None:
        self.path = folder / "cells.csv"
        settings_path = folder / "settings.json"
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot write {folder}: {reason(error)}") from None
        check_outputs([self.path, settings_path])

        wanted = _fingerprint(base)
        stored = _read_settings(settings_path)
        is_from_1_0 = stored == _as_in_1_0(wanted)
        is_in_use = self.path.exists() or settings_path.exists()
        if is_in_use and stored != wanted and not is_from_1_0:
            raise InputError(f"{folder} holds a sweep with other settings; name another --out")

        self._columns = _columns(_HEADER, base.virtual_time)
        self.results = _read_results(self.path, self._columns)
        if is_from_1_0:
            # The rows go before the settings change, so that a kill cannot leave them trusted.
            self._set_aside_outdated(base)
        if stored != wanted:
            write_whole(settings_path, json.dumps(wanted, indent=2) + "\n")
        self.save()

    def add(self, cell: Cell, result: Result) -> None:
        self.results[cell] = result
        with self.path.open("a", newline="", encoding="utf-8") as file:
            file.write(_to_csv([self._row(cell)]))

    def save(self) -> None:
        write_whole(self.path, self._as_csv())

    def _as_csv(self) -> str:
        """The rows are in order, so that the file does not depend on who finished first."""
        return _to_csv([self._columns, *map(self._row, sorted(self.results))])

    def _row(self, cell: Cell) -> list[object]:
        values = cell._asdict() | self.results[cell]._asdict()
        return [values[column] for column in self._columns]

    def _set_aside_outdated(self, base: Scenario) -> None:
        kept = {
            cell: result
            for cell, result in self.results.items()
            if _was_right_in_1_0(cell, result, base)
        }
        outdated = len(self.results) - len(kept)
        if not outdated:
            return
        copy = self.path.with_name("cells-1.0.csv")
        write_whole(copy, self._as_csv())
        self.results = kept
        self.save()
        log.warning(
            "warning: macstack 1.0 may have got %s wrong, which will not be reused;"
            " its rows are kept in %s",
            count(outdated, "run"),
            copy,
        )


def write_points(path: Path, points: Sequence[Point]) -> None:
    columns = _columns(Point._fields, is_on_link=any(point.baud for point in points))
    rows = [[getattr(point, column) for column in columns] for point in points]
    write_whole(path, _to_csv([columns, *rows]))


def _columns(names: Sequence[str], is_on_link: bool) -> list[str]:
    return [name for name in names if is_on_link or name not in LINK_COLUMNS]


def _to_csv(rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def _read_results(path: Path, columns: list[str]) -> dict[Cell, Result]:
    if not path.exists():
        return {}
    # A kill may have cut the last line short, so only lines with their newline count.
    *whole_lines, _ = read_text(path, _MAX_CELLS_BYTES).split("\n")
    rows = csv.reader(whole_lines)
    try:
        if next(rows, columns) != columns:
            raise ValueError("these are not a sweep's columns")
        return dict(_parse_row(row, columns) for row in rows if row)
    except (ValueError, csv.Error, msgspec.ValidationError) as error:
        raise InputError(f"{path}, line {rows.line_num}: {error}") from None


def _parse_row(row: list[str], columns: list[str]) -> tuple[Cell, Result]:
    if len(row) != len(columns):
        raise ValueError(f"it has {count(len(row), 'value')}, and not {len(columns)}")
    values = {column: value or None for column, value in zip(columns, row, strict=True)}
    cell = msgspec.convert([values.get(name) for name in Cell._fields], Cell, strict=False)
    result = msgspec.convert([values.get(name) for name in Result._fields], Result, strict=False)
    return cell, result


def _read_settings(path: Path) -> object:
    """None if the file is missing, or is not JSON."""
    if not path.exists():
        return None
    try:
        return json.loads(read_text(path, _MAX_SETTINGS_BYTES))
    except ValueError:
        return None


def _fingerprint(base: Scenario) -> dict[str, object]:
    """What decides a cell's result, beside the cell itself."""
    arrivals_digest = None
    if base.arrivals:
        arrivals_digest = hashlib.sha256(Path(base.arrivals).read_bytes()).hexdigest()
    fingerprint: dict[str, object] = {
        "format": 1,
        "revision": 2,  # This goes up when cells are measured in another way.
        "slots": slots_of(base),
        "until_delivered": runs_until_delivered(base),
        "rates": list(base.rates) if base.rates else None,
        "arrivals_sha256": arrivals_digest,
        "burst": base.burst,
        "queue": base.queue,
        "payload": base.payload,
        "first_slot": base.first_slot,
    }
    if network_of(base).hides_collisions:  # Without the key, older folders still match.
        fingerprint["collisions"] = base.collisions
    if base.offers:
        fingerprint["offers"] = list(base.offers)
    if base.virtual_time:
        del fingerprint["payload"]  # It is a column.
        fingerprint |= {"format": 2} | {key: getattr(base, key) for key in _LINK_KEYS}
        fingerprint |= {"collisions": collisions_of(base), "pair_loss": list(base.pair_loss)}
    return fingerprint


def _as_in_1_0(fingerprint: dict[str, object]) -> dict[str, object]:
    return {key: value for key, value in fingerprint.items() if key not in _KEYS_SINCE_1_0}


def _was_right_in_1_0(cell: Cell, result: Result, base: Scenario) -> bool:
    """Release 1.0 let one object stand for any Schedule, and gave delays for runs cut short."""
    if base.arrivals is not None or cell.protocol not in BUILT_IN:
        return False
    if not result.stable:
        return True
    is_overloaded = round(sum(base.rates or ()), 9) >= 1
    if is_overloaded or too_many_queued(base, result.queued, result.arrived, result.slots):
        return False
    # A row does not say how long its queued packets had waited. Turns keep that wait short.
    takes_turns = issubclass(find_protocol(cell.protocol), Schedule) and not cell.faults
    return takes_turns or not result.queued
