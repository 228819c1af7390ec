"""From a NamedTuple whose annotations carry constructs, to bytes and back."""

import struct
from typing import Annotated, Any, get_type_hints

import construct

U8 = Annotated[int, construct.Int8ul]
U16 = Annotated[int, construct.Int16ul]
U32 = Annotated[int, construct.Int32ul]
U64 = Annotated[int, construct.Int64ul]
Rest = Annotated[bytes, construct.GreedyBytes]


class Layout:
    """A head byte, then the fields of one kind of message. Only the last may be a `Rest`.

    The fields are packed by the one `struct` format that their constructs come to. Even compiled,
    construct makes several containers for each frame, which halves the speed of a lock-step
    run. The tests hold the two to the same bytes.
    """

    def __init__(self, kind: type[Any], head: int) -> None:
        hints = get_type_hints(kind, include_extras=True)
        fields = {name: hint.__metadata__[0] for name, hint in hints.items()}
        fixed = [field for field in fields.values() if field is not construct.GreedyBytes]
        self.kind = kind
        self.head = bytes([head])
        self.construct = construct.Struct(**fields)
        self.fixed = struct.Struct("<" + "".join(map(_format_of, fixed)))
        self.has_rest = len(fixed) < len(fields)
        self.size = 1 + self.fixed.size  # without the rest

    def pack(self, message: tuple[Any, ...]) -> bytes:
        if self.has_rest:
            rest: bytes = message[-1]
            return self.head + self.fixed.pack(*message[:-1]) + rest
        return self.head + self.fixed.pack(*message)

    def unpack(self, body: bytes) -> Any:
        """`body` begins with the head, and has at least `size` bytes."""
        values = self.fixed.unpack_from(body, 1)
        if self.has_rest:
            values += (body[self.size :],)
        return tuple.__new__(self.kind, values)  # twice as fast as self.kind(*values)


def _format_of(field: Any) -> str:
    if isinstance(field, construct.FormatField):
        return field.fmtstr.removeprefix("<")
    return f"{field.sizeof()}s"
