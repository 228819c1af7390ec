"""Where the `macstack` command begins. It imports nothing before it can handle Ctrl-C."""

import sys


def main() -> int:
    try:
        from macstack import cli

        return cli.main()
    except KeyboardInterrupt:
        print("macstack: interrupted", file=sys.stderr)
        return 1


if __name__ == "__main__":
    sys.exit(main())
