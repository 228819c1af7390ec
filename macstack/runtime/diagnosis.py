"""Why a serial device does not join, judging by the bytes that it sends."""

from macstack.text import printable
from macstack.wire.codec import Decoder
from macstack.wire.frames import Invite


def diagnose(sample: bytes, baud: int) -> str:
    if not sample:
        return f"sends nothing: check its power, its firmware and the baud rate ({baud})"
    if any(type(frame) is Invite for frame in Decoder().feed(sample)):
        return "echoes what it is sent: is it a loopback, or a shared line that needs --bus?"
    if sum(32 <= byte < 127 or byte in b"\r\n\t" for byte in sample) > 0.9 * len(sample):
        text = printable(sample.strip()[-60:])
        return f'prints text but no frames ("{text}"): is it running the right firmware?'
    return f"sends bytes that are not frames: does it run at {baud} baud? Set --baud"
