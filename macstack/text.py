"""Small conversions between values and the words that users read and type."""

import os
import re
import sys
from collections.abc import Iterable

_PER_SECOND = {"s": 1, "ms": 1000, "us": 10**6, "µs": 10**6}
_MAX_NAMED_NODES = 8

# strerror() has no words for the other numbers, which are of name look-ups and Windows's sockets.
_STANDARD_ERRORS = range(1, 1000)
_WINDOWS_SOCKET_ERRORS = {
    1225: "connection refused",
    10013: "permission denied",
    10048: "address already in use",
    10049: "cannot assign requested address",
    10061: "connection refused",
    11001: "name or service not known",
}


def printable(text: str | bytes) -> str:
    """Escape whatever a terminal could take for a control code."""
    if isinstance(text, bytes):
        text = text.decode(errors="backslashreplace")
    return "".join(char if char.isprintable() else _escape(char) for char in text)


def _escape(char: str) -> str:
    return char.encode("unicode_escape").decode()


def unknown(what: str, word: str, known: Iterable[str]) -> str:
    """Say that a word is unknown, and suggest the nearest known one."""
    from difflib import get_close_matches  # Only a command that fails should pay for this.

    choices = list(known)
    anagrams = [choice for choice in choices if sorted(choice) == sorted(word)]
    near = anagrams or get_close_matches(word, choices, n=1)
    hint = f"did you mean {near[0]!r}?" if near else f"choose from {', '.join(choices)}"
    return f"unknown {what} {word[:40]!r}; {hint}"


def reason(error: OSError) -> str:
    """The system's words for an error, without its number or path."""
    code = getattr(error, "winerror", None) or error.errno or 0
    if sys.platform == "win32" and code in _WINDOWS_SOCKET_ERRORS:
        return _WINDOWS_SOCKET_ERRORS[code]
    words = error.strerror
    if error.errno and error.errno in _STANDARD_ERRORS:
        words = os.strerror(error.errno)
    return words.rstrip(".").lower() if words else str(error)


def parse_duration(text: str) -> float:
    """Seconds from text such as `5ms`. Raises ValueError."""
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+) *(s|ms|us|µs)", text.strip().lower())
    if not match:
        raise ValueError(f"{text!r} is not a time with its unit, such as 5ms, 200us or 2s")
    number, unit = match.groups()
    return float(number) / _PER_SECOND[unit]


def duration(seconds: float) -> str:
    """The reverse of `parse_duration`, to three digits."""
    # The limits are just below 1, where three digits would round up to 1000 of the smaller unit.
    if seconds >= 0.9995:
        return f"{round(seconds, 2):g}s"
    if seconds >= 0.9995e-3:
        return f"{seconds * 1e3:.3g}ms"
    return f"{seconds * 1e6:.0f}us"


def count(number: int, noun: str) -> str:
    """Such as `1 slot` or `2,000 successes`."""
    if number == 1:
        return f"{number:,} {noun}"
    ending = "es" if noun.endswith("s") else "s"
    return f"{number:,} {noun}{ending}"


def name_nodes(nodes: Iterable[int]) -> str:
    """Such as `node 3` or `nodes 1, 2`. A long list is cut short."""
    ids = sorted(nodes)
    noun = "node" if len(ids) == 1 else "nodes"
    text = ", ".join(str(node) for node in ids[:_MAX_NAMED_NODES])
    if len(ids) > _MAX_NAMED_NODES:
        text += f" and {len(ids) - _MAX_NAMED_NODES} more"
    return f"{noun} {text}"
