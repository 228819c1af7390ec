import macstack


class Aloha(macstack.Protocol):
    """Slotted ALOHA: send a new packet at once, and after a collision with probability 1/N."""

    def start(self) -> None:
        self.backlogged = False

    def sends(self, slot: int, queued: int) -> bool:
        return not self.backlogged or self.random.random() < 1 / self.nodes

    def tried(self, success: bool) -> None:
        self.backlogged = not success
