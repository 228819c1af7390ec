"""Replay a capture's feedback, and name the first slot in which a node sent out of turn.

The exit status is 0 only if every slot could be checked, and none had such a send.
"""

import argparse

from macstack.capture.reader import Capture
from macstack.capture.verify import Verdict, verify
from macstack.cli.decode import add_input
from macstack.cli.tables import table
from macstack.errors import InputError
from macstack.text import count, printable


def configure(parser: argparse.ArgumentParser) -> None:
    add_input(parser)


def main(args: argparse.Namespace) -> int:
    capture = Capture(args.file)
    runs = 0
    checked = 0
    offences = 0
    first_offence = ""
    is_complete = True
    for verdict in verify(capture, args.protocol):
        runs += 1
        _print_run(runs, verdict)
        checked += verdict.checked
        offences += verdict.offences
        if verdict.offences and not first_offence:
            which_run = f"run {runs}, " if runs > 1 else ""
            first_offence = which_run + verdict.first_offence
        if verdict.gaps():
            is_complete = False
    if not runs:
        problems = ["the capture holds no slot to check", *capture.losses()]
        raise InputError("; ".join(problems))
    _print_notes(capture.losses() + capture.remarks())

    if offences:
        print(f"FAILED in {first_offence} ({count(offences, 'such slot')} in all)")
        return 1
    if not checked:
        print("INCOMPLETE: no slot could be checked")
        return 1
    finding = f"no send out of turn was seen in the {count(checked, 'slot')} checked"
    if not is_complete or capture.losses():
        print(f"INCOMPLETE: {finding}, but the capture lacks what it takes to check the rest")
        return 1
    print(f"OK: {finding}")
    return 0


def _print_run(number: int, verdict: Verdict) -> None:
    run = verdict.run
    if number > 1:
        print(f"Run {number}: ", end="")
    protocol = printable(run.protocol) or "unknown protocol"
    if run.contradiction:
        print(f"{protocol}, with records that contradict each other\n")
        _print_notes(verdict.gaps())
        return
    print(f"{protocol}, {count(verdict.slots, 'slot')}, {count(verdict.collisions, 'collision')}\n")
    print(_receipt_table(verdict) if run.is_v2 else _throughput_table(verdict), end="\n\n")
    notes = verdict.gaps()
    if verdict.first_slot != run.first_slot:
        notes.append(f"it holds only slots {verdict.first_slot} to {verdict.last_slot} of the run")
    if verdict.garbled_groups:
        garbled = count(verdict.garbled_groups, "collision")
        notes.append(f"{garbled} fell to groups, which is in order; a bus does not show who sent")
    if run.hides_collisions and not run.knows_truth:
        notes.append("this medium hides collisions, so only the frames that were heard are checked")
    if unknown := verdict.receipts.unknown:
        notes.append(f"the table leaves out {count(unknown, 'success')} with no known receipt")
    if run.copies:
        notes.append(f"{count(run.copies, 'record')} came twice, and counted once")
    _print_notes(notes)


def _throughput_table(verdict: Verdict) -> str:
    nodes = list(range(1, verdict.run.nodes + 1))
    if not nodes:  # The capture does not tell the network's size.
        nodes = sorted(verdict.delivered)
    delivered = {str(node): verdict.delivered[node] for node in nodes}
    delivered["all"] = verdict.delivered.total()
    slots = verdict.slots + verdict.missing
    rows = [(name, f"{number:,}", f"{number / slots:.3f}") for name, number in delivered.items()]
    return table([("node", "delivered", "throughput"), *rows])


def _receipt_table(verdict: Verdict) -> str:
    receipts = verdict.receipts
    columns = (receipts.confirmed, receipts.broadcast, receipts.unconfirmed)
    nodes = list(range(1, verdict.run.nodes + 1))
    if not nodes:  # The capture does not tell the network's size.
        nodes = sorted(set().union(*columns))
    counts = {str(node): [column[node] for column in columns] for node in nodes}
    counts["all"] = [column.total() for column in columns]
    slots = verdict.slots + verdict.missing
    rows = [("node", "confirmed", "broadcast", "unconfirmed", "throughput")]
    for name, (confirmed, broadcast, unconfirmed) in counts.items():
        throughput = f"{(confirmed + broadcast) / slots:.3f}"
        rows.append((name, f"{confirmed:,}", f"{broadcast:,}", f"{unconfirmed:,}", throughput))
    return table(rows)


def _print_notes(notes: list[str]) -> None:
    for note in notes:
        print(f"Note: {printable(note)}.")
