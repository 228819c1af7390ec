"""What a pipe can learn of its other end, where a channel of wire 1 is there to tell."""

from typing import NamedTuple


class Presence(NamedTuple):
    """What a channel of wire 1 knows of a node that another has asked about."""

    node: int  # 0 unless it is linked
    is_pipe: bool = False
    max_payload: int = 0
    waiting: int = 0  # the asker's packets that it has not taken yet
    missed_there: int = 0  # the asker's packets that it never got
    missed_here: int = 0  # its packets that the asker never got

    @property
    def is_plain(self) -> bool:
        """Whether it is known to be there, and to be no pipe."""
        return bool(self.node and self.max_payload) and not self.is_pipe
