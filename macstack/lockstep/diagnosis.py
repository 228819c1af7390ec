"""What is wrong with a serial device, judging by the bytes that it sends."""

from zlib import crc32

from macstack.core.frames import HEADS, Damaged
from macstack.core.health import is_text, quote
from macstack.lockstep.codec import LAYOUTS, Decoder, packed_size
from macstack.lockstep.frames import Invite
from macstack.text import count


def why_no_frames(sample: bytes, baud: int) -> str:
    if not sample:
        return (
            f"sends nothing: check its power, the baud rate ({baud}), and that its firmware has"
            " wire version 1 (an Arduino sketch needs MACSTACK_TEST_AGENT, as in TestDevice)"
        )
    if any(type(frame) is Invite for frame in Decoder().feed(sample)):
        return "echoes what it is sent: is it a loopback, or a shared line that needs --bus?"
    printable_bytes = sum(32 <= byte < 127 or byte in b"\r\n\t" for byte in sample)
    if printable_bytes > 0.9 * len(sample):
        return f"prints text but no frames ({quote(sample)}): is it running the right firmware?"
    if cause := _cause_of_damage(sample) or _mistake_in_framing(sample):
        return f"sends damaged frames: {cause}"
    return f"sends bytes that are not frames: does it run at {baud} baud? Set --baud"


def why_no_answer(sample: bytes) -> str:
    """`sample` is what came since the device's last good frame. Says nothing if that is empty."""
    damaged = [frame.raw for frame in Decoder().feed(sample + b"\0") if type(frame) is Damaged]
    if not damaged:
        return ""
    if all(map(is_text, damaged)):
        return f"it printed text instead ({quote(damaged[-1])})"
    cause = _cause_of_damage(sample) or "check the cable, and that it sends every byte as it is"
    return f"{count(len(damaged), 'frame')} from it arrived damaged; {cause}"


def _cause_of_damage(sample: bytes) -> str:
    """Try undoing what consoles do to bytes, and see whether that mends a frame."""
    repairs = {
        "it turns 0x0A into 0x0D 0x0A, as a text console does": sample.replace(b"\r\n", b"\n"),
        "it turns 0x0D into 0x0A, as a text console does": sample.replace(b"\n", b"\r"),
    }
    as_received = _good_frames(sample)
    for cause, repaired in repairs.items():
        if _good_frames(repaired) > as_received:
            return f"{cause}; send the bytes as they are"
    return ""


def _mistake_in_framing(sample: bytes) -> str:
    """For a device that has never sent a good frame."""
    damaged = [frame for frame in Decoder().feed(sample) if type(frame) is Damaged]
    for frame in reversed(damaged):
        # Noise differs each time, and a mistake in the firmware does not.
        if mistake := _mistake_in(frame, is_repeated=damaged.count(frame) > 1):
            return mistake
    return ""


def _mistake_in(frame: Damaged, is_repeated: bool) -> str:
    raw = frame.raw
    if frame.problem not in ("bad CRC", "wrong length") or len(raw) <= 4 or raw[0] not in HEADS:
        return ""
    if frame.problem == "wrong length":
        kind = next((kind for kind, layout in LAYOUTS.items() if layout.head == raw[:1]), None)
        if not kind:
            return f"a frame of {len(raw)} bytes is too short for the head {raw[0]:#x}"
        least = f"at least {packed_size(kind)} bytes with the CRC"
        return f"expected a {kind.__name__} of {least}, and got {len(raw)} {_where('Frames')}"
    right = crc32(raw[:-4]).to_bytes(4, "little")
    wrong = raw[-4:]
    if wrong == right[::-1]:
        why = "its bytes are swapped, and the lowest goes first"
    elif wrong == bytes(byte ^ 0xFF for byte in right):
        why = "it lacks the final inversion"
    elif is_repeated:
        why = "it is zlib's CRC-32 of the head and the fields"
    else:
        return ""
    return f"expected the CRC {right.hex(' ')}, and got {wrong.hex(' ')}: {why} {_where('Framing')}"


def _where(section: str) -> str:
    return f'(see "{section}" in docs/wire-format.md)'


def _good_frames(data: bytes) -> int:
    return sum(type(frame) is not Damaged for frame in Decoder().feed(data))
