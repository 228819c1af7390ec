"""The limits of the settings that a scenario shares with `hub` and `join`."""

from macstack.core.answer_times import RadioTimes, fastest_answer_s
from macstack.core.frames import MAX_NETWORK, MAX_NODES, MAX_PAYLOAD, MIN_MTU
from macstack.core.hub_watch import LONGEST_SLOT_S
from macstack.errors import InputError
from macstack.net.links import is_packet_radio
from macstack.net.links.link import Address
from macstack.text import duration, parse_duration, unknown

COLLISIONS = ("garbled", "silent", "capture")  # what a collision can be heard as

# The least and the most of each. Times are in seconds.
NUMBERS = {
    "nodes": (1, MAX_NODES),
    "network": (0, MAX_NETWORK),
    "mtu": (MIN_MTU, MAX_PAYLOAD),
    "baud": (50, 12_000_000),
}
TIMES = {
    "slot_time": (1e-4, LONGEST_SLOT_S),
    "answer_time": (1e-4, RadioTimes.LONGEST_S),
    "timeout": (0.1, 86_400),
    "guard": (0, 0.065),
    "latency": (0, 5),
    "turnaround": (0, 1),
    "interval": (1e-3, 3600),
}


def check_number(key: str, value: object) -> None:
    low, high = NUMBERS[key]
    if not isinstance(value, int) or not low <= value <= high:
        raise InputError(f"{key} must be from {low:,} to {high:,}, not {value!r}")


def check_rts(rts: object) -> None:
    if isinstance(rts, str) and rts != "inverted":
        raise InputError(f'rts is True, False or "inverted", not {rts!r}')


def seconds(key: str, text: object) -> float | None:
    """The value of a time such as `5ms`, or None if it is not set."""
    if text is None:
        return None
    try:
        value = parse_duration(str(text))
    except ValueError as error:
        raise InputError(f"{key}: {error}") from None
    low, high = TIMES[key]
    if not low <= value <= high:
        raise InputError(f"{key} must be from {duration(low)} to {duration(high)}")
    return value


def check_answer_time(answer_time: float | None, guard: float, baud: int) -> None:
    least = fastest_answer_s(guard, baud)
    if answer_time and answer_time < least:
        raise InputError(
            f"an answer time of {duration(answer_time)} is too short: with the guard, a frame"
            f" takes {duration(least)} to begin at {baud} baud"
        )


def collisions_at(port: Address, collisions: str | None) -> str:
    """The setting in force for a hub at this port."""
    if collisions is None:
        return "silent" if is_packet_radio(port) else "garbled"
    if collisions not in COLLISIONS:
        raise InputError(unknown("collisions", str(collisions), COLLISIONS))
    return collisions


def is_radio(port: Address, collisions: str | None) -> bool:
    """A transparent radio looks like any serial port, but no wire hides collisions."""
    return is_packet_radio(port) or collisions_at(port, collisions) != "garbled"
