"""Put the dissector and the live capture interface where Wireshark looks, or remove them."""

import argparse

from macstack.capture import wireshark


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("action", choices=("install", "uninstall"), help="for this user only")


def main(args: argparse.Namespace) -> int:
    if args.action == "install":
        lines = [f"installed {path}" for path in wireshark.install()]
        lines.append("Restart Wireshark to load them.")
    else:
        lines = [f"removed {path}" for path in wireshark.uninstall()]
    print("\n".join(lines) or "nothing was installed")
    return 0
