"""Scenario files in TOML, and the flags that override them."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar, get_type_hints

import msgspec
import tomli_w

from macstack.errors import InputError
from macstack.net.limits import TIMES
from macstack.scenario.settings import TRAFFIC_KEYS, SettingError, Settings, is_sketch
from macstack.system.files import StrPath, read_text
from macstack.text import unknown

MAX_BYTES = 1 << 20
MAX_KEY_PARTS = 32  # tomllib's time and memory grow with the square of a dotted key's length

_TYPES = get_type_hints(Settings) | {"arrivals": str}
_PATH_KEYS = ("arrivals", "attach")
_LIST_EXAMPLES = {
    "faults": "erase:rate=0.05",
    "pair_loss": "1-3=0.5",
    "offers": "node=2,slot=100,packets=5",
}

# Text that was copied from a web page or a word processor often has these.
_NO_BREAK_SPACE = "\xa0"
_CURLY_QUOTED_VALUE = re.compile("= *[\u201c\u2018]")

_KEY_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_LONG_KEY = re.compile(
    rf"(?m)(?:^|[\[{{,])[ \t]*+(?:{_KEY_PART}[ \t]*+\.[ \t]*+){{{MAX_KEY_PARTS}}}"
)

ScenarioT = TypeVar("ScenarioT", bound=Settings)


class ScenarioFile:
    """The `settings` that a file gives. Without a path there are none."""

    def __init__(self, path: StrPath | None) -> None:
        self.settings: dict[str, Any] = {}
        self._path = path
        self._text = ""
        if not path:
            return
        self._text = read_text(path, MAX_BYTES)
        try:
            self.settings = _parse(self._text, Path(path))
        except SettingError as error:
            raise self._with_place(error) from None

    def build(self, cls: type[ScenarioT], overrides: Mapping[str, Any]) -> ScenarioT:
        """An override replaces the file's setting. Any kind of traffic replaces the file's."""
        settings = self.settings
        if any(key in overrides for key in TRAFFIC_KEYS):
            settings = {key: value for key, value in settings.items() if key not in TRAFFIC_KEYS}
        try:
            return cls(**(settings | dict(overrides)))
        except SettingError as error:
            if error.key in settings and error.key not in overrides:
                raise self._with_place(error) from None
            raise

    def _with_place(self, error: SettingError) -> InputError:
        line = _line_of(error.key, self._text)
        if line is None:
            return InputError(f"{self._path}: {error}")
        return InputError(f"{self._path}, line {line}: {error}")


def build(cls: type[ScenarioT], path: StrPath | None, overrides: Mapping[str, Any]) -> ScenarioT:
    return ScenarioFile(path).build(cls, overrides)


def to_text(settings: Settings) -> str:
    """A file with the settings that are not at their defaults."""
    default = Settings()
    table: dict[str, Any] = {"nodes": settings.nodes, "seed": settings.seed}
    for key in _TYPES:
        value = getattr(settings, key)
        is_empty_list = value in ([], ())  # The two differ, and either can stand for the default.
        if value != getattr(default, key) and not is_empty_list:
            table[key] = value
    if settings.firmware:
        table["firmware"] = _with_sketches_in(Path.cwd(), settings.firmware)
    for key in {"attach", "firmware"} & table.keys():
        table[key] = {str(node): device for node, device in table[key].items()}
    if settings.arrivals is not None:
        table["arrivals"] = str(Path(settings.arrivals).absolute())  # it may be saved anywhere
    return tomli_w.dumps(table)


def _parse(text: str, path: Path) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    for written_key, value in _load_table(text, path).items():
        key = written_key.strip().lower().replace("-", "_")
        if key not in _TYPES:
            raise SettingError(written_key, unknown("key", key, _TYPES))
        if key in settings:
            raise SettingError(written_key, f"{key} is given twice")
        try:
            settings[key] = msgspec.convert(_tidy(key, value), _TYPES[key], strict=False)
        except msgspec.ValidationError as error:
            raise SettingError(written_key, _wrong_type(key, error)) from None
    # A relative path starts at the file, so that the two can be moved together.
    if "arrivals" in settings:
        settings["arrivals"] = str(path.parent / settings["arrivals"])
    if "firmware" in settings:
        settings["firmware"] = _with_sketches_in(path.parent, settings["firmware"])
    return settings


def _with_sketches_in(folder: Path, firmware: Mapping[int, str]) -> dict[int, str]:
    return {
        node: str(folder / target) if is_sketch(target) else target
        for node, target in firmware.items()
    }


def _load_table(text: str, path: Path) -> dict[str, Any]:
    text = text.replace(_NO_BREAK_SPACE, " ")
    if long_key := _LONG_KEY.search(text):
        line = 1 + text.count("\n", 0, long_key.start())
        raise InputError(f"{path}, line {line}: a key has more than {MAX_KEY_PARTS} parts")
    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = "; use straight quotes" if _CURLY_QUOTED_VALUE.search(text) else ""
        raise InputError(f"{path} is not valid TOML: {error}{hint}") from None
    if not text.strip():
        raise InputError(f"{path} is empty")
    return table


def _tidy(key: str, value: Any) -> Any:
    """Strip text, and put it in lower case unless it is a path or a `module:Class`."""
    if isinstance(value, dict):
        return {node: _tidy(key, item) for node, item in value.items()}
    if not isinstance(value, str):
        return value
    if key in _PATH_KEYS or ":" in value or is_sketch(value.strip()):
        return value.strip()
    return value.strip().lower()


def _wrong_type(key: str, error: msgspec.ValidationError) -> str:
    # TOML has no null, so the message must not offer it.
    problem = str(error).replace(" | null", "").replace("`", "").lower()
    if key in TIMES:
        problem += ', such as "5ms"'
    elif key in _LIST_EXAMPLES:
        problem += f'; write a list such as ["{_LIST_EXAMPLES[key]}"]'
    return f"{key}: {problem}"


def _line_of(key: str, text: str) -> int | None:
    """The first line that starts with the key, in any spelling. tomllib keeps no positions."""
    words = [re.escape(word) for word in re.split("[-_]", key)]
    pattern = r"[\s\[\"']*" + "[-_]".join(words) + r"\b"
    for number, line in enumerate(text.split("\n"), 1):
        if re.match(pattern, line, re.IGNORECASE):
            return number
    return None
