"""How each end of a link shows that it knows the shared secret, without sending it."""

import hmac

from macstack.wire.frames import NO_TOKEN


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
