"""Replay a capture's feedback, and name the first slot in which a node sent out of turn."""

import argparse

from macstack.capture.reader import Capture
from macstack.capture.replay import Replay
from macstack.capture.verify import verify
from macstack.cli.decode import add_input
from macstack.cli.summary import table
from macstack.text import count, printable

configure = add_input


def main(args: argparse.Namespace) -> int:
    capture = Capture(args.file)
    replay = Replay(capture, args.protocol)
    verdict = verify(replay)
    slots = verdict.span
    nodes = range(1, replay.nodes + 1) if replay.nodes else sorted(verdict.delivered)
    counts = {str(node): verdict.delivered[node] for node in nodes}
    counts["all"] = verdict.delivered.total()
    rows = [(name, f"{number:,}", f"{number / slots:.3f}") for name, number in counts.items()]
    print(
        f"{printable(replay.protocol) or 'unknown protocol'}, {count(verdict.slots, 'slot')},"
        f" {count(verdict.collisions, 'collision')}\n"
    )
    print(table([("node", "delivered", "throughput"), *rows]), end="\n\n")
    for note in filter(None, [*verdict.unknowns, printable(capture.cut)]):
        print(f"Note: {note}.")
    if verdict.offence:
        print(f"FAILED in {verdict.offence} ({count(verdict.offences, 'such slot')} in all)")
        return 1
    if verdict.checked:
        print(f"OK: no send out of turn was seen in the {count(verdict.checked, 'slot')} checked")
    else:
        print("Nothing wrong was seen, but no slot's owner could be checked")
    return 0
