"""What `ctl` and the page can ask of a run, as JSON such as {"type": "step", "slots": 10}."""

from typing import Annotated

import msgspec
from msgspec import Meta

from macstack.errors import InputError
from macstack.runner.status import RunStatus
from macstack.scenario.arrivals import MAX_SLOT

MAX_OFFER = 100_000  # packets
SLOWEST = 0.1  # this and the next are slots a second
FASTEST = 1000


class _Request(msgspec.Struct, tag=str.lower, forbid_unknown_fields=True):
    pass


class Status(_Request):
    pass


class Pause(_Request):
    pass


class Resume(_Request):
    pass


class Step(_Request):
    slots: Annotated[int, Meta(ge=1, le=MAX_SLOT)]


class Speed(_Request):
    slots_a_second: Annotated[float, Meta(ge=SLOWEST, le=FASTEST)] | None


class Fault(_Request):
    text: str


class Offer(_Request):
    node: int
    packets: Annotated[int, Meta(ge=1, le=MAX_OFFER)]


class Save(_Request):
    pass


class Report(_Request):
    pass


Request = Status | Pause | Resume | Step | Speed | Fault | Offer | Save | Report


def parse(message: bytes) -> Request:
    try:
        request: Request = msgspec.json.decode(message, type=Request)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(f"cannot read the request: {error}") from None
    return request


class Answer(msgspec.Struct):
    status: RunStatus
    text: str = ""  # what was done, or the file that was asked for
    refusal: str = ""  # why nothing was done
    files: list[bytes] = []  # those that the run uses, and that `ctl` must not write over
