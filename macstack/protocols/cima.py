"""CIMA: Algorithm 1 of Ouyang and Teneketzis, its recovery rule, and the last-packet flag.

Every node keeps B[1..N], all 0 at first: upper bounds on everybody's queue. In each slot:

  1. The owner is the lowest-numbered node among those with the largest B.
  2. The owner sends if its queue is not empty. Nobody else sends.
  3. Every other B grows by 1.
  4. The owner's B stays as it is on feedback `1`, and becomes 1 on any other.
"""

from collections.abc import Iterable

from macstack.protocols.base import COLLISION, SUCCESS, Feedback, Schedule
from macstack.protocols.bounds import Bounds
from macstack.protocols.referee import Recovering

_MAX_HURDLES = 64
_MAX_HEIGHT = 255


class CimaPaper(Schedule):
    """Algorithm 1 as printed. One missed feedback can leave it colliding for good."""

    def start(self) -> None:
        self.set_bounds([0] * self.nodes)

    def owner(self, slot: int) -> int:
        return self._bounds.owner()  # step 1

    def sends(self, slot: int, queued: int) -> bool:
        return self.owner(slot) == self.node  # step 2

    def hear(self, slot: int, feedback: Feedback) -> None:
        if feedback is SUCCESS:
            self._bounds.raise_others_and_keep_owner()  # steps 3 and 4
        else:
            self._bounds.raise_others_and_reset_owner()  # steps 3 and 4

    def bounds(self) -> list[int]:
        return self._bounds.as_list()

    def set_bounds(self, bounds: Iterable[int]) -> None:
        self._bounds = Bounds(bounds)

    # The rest is no part of the algorithm. It tells how long this node is sure not to send.

    def quiet(self, slot: int) -> int:
        # A slot moves only its owner, so each node that is ahead takes at least one.
        return self._bounds.count_ahead(self.node)

    def quiet_after_success(self, slot: int) -> int:
        # A success lets all others gain 1 on this node. The count then includes the node itself.
        return self._bounds.count_ahead(self.node, less=1) - 1

    def hurdles(self, slot: int) -> bytes:
        # A node stays ahead until it is idle, or until its successes have used up its lead.
        leads = self._bounds.leads(self.node, _MAX_HURDLES)
        if leads and leads[0] > _MAX_HEIGHT:  # the first is the largest
            leads = [min(lead, _MAX_HEIGHT) for lead in leads]
        return bytes(leads)


class Cima(CimaPaper, Recovering):
    """Algorithm 1 with recovery. On a clean channel it is Algorithm 1, slot for slot.

    Nodes that agree never collide, so two `e` in a row tell everybody to reset:

      5. On an `e` that does not follow an `e`, B stays as it is. In the next slot, only a node
         that sent in that `e` may send.
      6. On an `e` that follows an `e`, in slot t, B[k] becomes (k - 1 + t) mod N.

    Without the second half of step 5, an owner that mishears `e` and then collides would
    reset alone, and one misheard feedback could cost three collisions.
    """

    resets_after = 2  # collisions in a row
    collisions = 0  # how many `e` came in a row, up to 2
    lost = False  # whether this node sent in them, and did not get through

    def sends(self, slot: int, queued: int) -> bool:
        if self.collisions == 1 and not self.lost:  # step 5
            return False
        return self.owner(slot) == self.node

    def has_turn(self, slot: int, node: int) -> bool:
        return self.owner(slot) == node

    def tried(self, success: bool) -> None:
        self.lost = not success

    def hear(self, slot: int, feedback: Feedback) -> None:
        if feedback is not COLLISION:
            self.collisions = 0
            self.lost = False
            CimaPaper.hear(self, slot, feedback)  # faster than super(), and it runs in every slot
        elif self.collisions == 0:  # step 5
            self.collisions = 1
        else:  # step 6
            self.collisions = 2
            self.set_bounds((k - 1 + slot) % self.nodes for k in range(1, self.nodes + 1))


class CimaLast(Cima):
    """The packet that empties a queue sets its bound to 1 at once, which saves an idle slot.

    Step 4 does that by itself, since LAST is a feedback other than SUCCESS.
    """

    hears_last = True

    # The channel counts LAST as a success, so the finer promises do not hold here.
    quiet_after_success = Schedule.quiet_after_success
    hurdles = Schedule.hurdles
