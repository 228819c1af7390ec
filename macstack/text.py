"""Small conversions between values and the words that users read and type."""

import os
import re
from collections.abc import Iterable

_PER_SECOND = {"s": 1, "ms": 1000, "us": 10**6, "µs": 10**6}


def printable(text: str | bytes) -> str:
    """Escape whatever a terminal could take for a control code."""
    if isinstance(text, bytes):
        text = text.decode(errors="backslashreplace")
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def unknown(what: str, word: str, known: Iterable[str]) -> str:
    """Say that a word is unknown, and suggest the nearest known one."""
    from difflib import get_close_matches

    choices = list(known)
    shuffled = [choice for choice in choices if sorted(choice) == sorted(word)]
    near = shuffled or get_close_matches(word, choices, n=1)
    hint = f"did you mean {near[0]!r}?" if near else f"choose from {', '.join(choices)}"
    return f"unknown {what} {word[:40]!r}; {hint}"


def reason(error: OSError) -> str:
    """The system's words for an error, without its number or path."""
    words = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
    return words.lower() if words else str(error)


def parse_duration(text: str) -> float:
    """Seconds from text such as `5ms`. Raises ValueError."""
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+) *(s|ms|us|µs)", text.strip().lower())
    if not match:
        raise ValueError(f"{text!r} is not a time with its unit, such as 5ms, 200us or 2s")
    return float(match[1]) / _PER_SECOND[match[2]]


def duration(seconds: float) -> str:
    """The reverse of `parse_duration`, to three digits."""
    if seconds >= 0.9995:
        return f"{round(seconds, 2):g}s"
    return f"{seconds * 1e3:.3g}ms" if seconds >= 0.9995e-3 else f"{seconds * 1e6:.0f}us"


def count(number: int, noun: str) -> str:
    plural = "es" if noun.endswith("s") else "s"
    return f"{number:,} {noun}{'' if number == 1 else plural}"


def name_nodes(nodes: Iterable[int]) -> str:
    ids = sorted(nodes)
    more = f" and {len(ids) - 8} more" if len(ids) > 8 else ""
    return f"node{'s' * (len(ids) != 1)} {', '.join(map(str, ids[:8]))}{more}"
