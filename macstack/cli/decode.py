"""Print a capture, or a raw dump of serial bytes, or draw a stretch of its slots."""

import argparse
import json
import logging
import re
import shutil

from macstack.capture import picture
from macstack.capture.describe import as_line, as_object
from macstack.capture.reader import Capture
from macstack.capture.replay import Replay


def _stretch(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"(\d{1,10})[-:](\d{1,10})", text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a stretch of slots such as 100-120")
    return int(match[1]), int(match[2])


def add_input(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", metavar="FILE", help="pcapng, pcap, gzipped or raw; - is standard input"
    )
    parser.add_argument(
        "--protocol",
        default="",
        metavar="NAME",
        help="replay with this one; needed for module:Class",
    )


def configure(parser: argparse.ArgumentParser) -> None:
    add_input(parser)
    form = parser.add_mutually_exclusive_group().add_argument
    form("--json", action="store_true", help="print a JSON object a line")
    form("--draw", type=_stretch, metavar="FIRST-LAST", help="draw these slots, a row a node")


def main(args: argparse.Namespace) -> int:
    capture = Capture(args.file)
    if args.draw:
        replay = Replay(capture, args.protocol)
        columns = picture.columns(replay, *args.draw)
        print(picture.draw(columns, replay.nodes, shutil.get_terminal_size().columns))
    else:
        for record in capture:
            line = json.dumps(as_object(record)) if args.json else as_line(record)
            print(line, flush=args.file == "-")
    if capture.cut:
        logging.getLogger("macstack").warning("%s", capture.cut)
    return 0
