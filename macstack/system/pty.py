"""Pseudo-terminals, which stand in for serial cables."""

import os

from macstack.errors import InputError, MacstackError
from macstack.text import reason


def has_ptys() -> bool:
    return hasattr(os, "openpty")


def require_ptys(what: str, instead: str) -> None:
    if not has_ptys():
        raise InputError(f"{what} needs pseudo-terminals, which Windows lacks; {instead}")


class Pty:
    """The far end is held open too, so that the near end never fails while nobody is there."""

    def __init__(self) -> None:
        require_ptys("a simulated serial line", "use two adapters, or WSL")
        import tty

        try:
            self.master, self._slave = os.openpty()
        except OSError as error:
            raise MacstackError(f"cannot make another pseudo-terminal: {reason(error)}") from None
        tty.setraw(self._slave)
        self.path = os.ttyname(self._slave)

    def close(self) -> None:
        if self.master >= 0:
            os.close(self.master)
            os.close(self._slave)
            self.master = -1
