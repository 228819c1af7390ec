"""A node's side of the greeting, and how each end proves that it knows the shared secret."""

import hmac
import secrets

from macstack.errors import MacstackError
from macstack.lockstep.frames import NO_TOKEN, Hello, Invite, Welcome


def prove(secret: bytes | None, role: bytes, channel_nonce: bytes, node_nonce: bytes) -> bytes:
    """The proof for a Hello (role `node`) or a Welcome (role `channel`)."""
    if secret is None:
        return NO_TOKEN
    return hmac.digest(secret, role + channel_nonce + node_nonce, "sha256")[:16]


def is_proven(
    proof: bytes, secret: bytes | None, role: bytes, channel_nonce: bytes, node_nonce: bytes
) -> bool:
    expected = prove(secret, role, channel_nonce, node_nonce)
    return secret is None or hmac.compare_digest(proof, expected)


class Greeting:
    """`hello` has the fields that are the same in every Hello."""

    def __init__(self, hello: Hello, secret: bytes | None) -> None:
        self._hello = hello
        self._secret = secret
        self._channel_nonce = NO_TOKEN
        self.restart(needs_proof=True)

    def restart(self, needs_proof: bool) -> None:
        """Begin on a new link. The fresh nonce makes a recorded Welcome worthless."""
        self._nonce = secrets.token_bytes(len(NO_TOKEN))
        self.demands_proof = needs_proof and self._secret is not None

    def set_flags(self, flags: int) -> None:
        self._hello = self._hello._replace(flags=flags)

    def hear_invite(self, invite: Invite) -> None:
        self._channel_nonce = invite.nonce

    def hello(self, session: int, boot: int) -> Hello:
        proof = prove(self._secret, b"node", self._channel_nonce, self._nonce)
        return self._hello._replace(session=session, boot=boot, nonce=self._nonce, proof=proof)

    def check(self, welcome: Welcome) -> None:
        if not self.demands_proof:
            return
        if not is_proven(welcome.proof, self._secret, b"channel", self._channel_nonce, self._nonce):
            raise MacstackError("the channel does not know this node's secret")
