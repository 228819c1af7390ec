"""A node's side of the greeting, and of the proof that both ends know the secret."""

import os

from macstack.errors import MacstackError
from macstack.wire.frames import NO_TOKEN, Hello, Welcome
from macstack.wire.proof import is_proven, prove


class Greeting:
    def __init__(self, hello: Hello, secret: bytes | None) -> None:
        self.hello, self.invitation = hello, NO_TOKEN
        self._secret = secret
        self.restart()

    def restart(self, serial: bool = False) -> None:
        """Begin on a new link. The fresh nonce makes a recorded Welcome worthless."""
        self.hello = self.hello._replace(nonce=os.urandom(16))
        # Whoever can reach a serial port is at the machine, and a bus has no greeting at all.
        self.demands_proof = self._secret is not None and not serial

    def answer(self, session: int, boot: int) -> Hello:
        proof = prove(self._secret, b"node", self.invitation, self.hello.nonce)
        return self.hello._replace(session=session, boot=boot, proof=proof)

    def check(self, welcome: Welcome) -> None:
        nonces = self.invitation, self.hello.nonce
        if self.demands_proof and not is_proven(welcome.proof, self._secret, b"channel", *nonces):
            raise MacstackError("the channel does not know this node's secret")
