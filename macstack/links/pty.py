"""Pseudo-terminals, which stand in for serial cables."""

import os

from macstack.errors import MacstackError
from macstack.text import reason


class Pty:
    """The far end is held open too, so that the near end never fails while nobody is there."""

    def __init__(self) -> None:
        try:
            import tty

            self.master, self._slave = os.openpty()
        except ImportError:
            raise MacstackError("this system has no pseudo-terminals") from None
        except OSError as error:
            raise MacstackError(f"cannot make another pseudo-terminal: {reason(error)}") from None
        tty.setraw(self._slave)
        self.path = os.ttyname(self._slave)

    def close(self) -> None:
        if self.master >= 0:
            os.close(self.master)
            os.close(self._slave)
            self.master = -1
