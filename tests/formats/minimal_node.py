"""A minimal `cima` node for a link of its own, as docs/wire-format.md and docs/protocol.md give it.

It uses no optional feature and no macstack code, so it shows that those pages are enough.
"""

import struct
from collections import deque
from zlib import crc32

BEACON = 0x11
DATA = 0x12
PASS = 0x13
RELAY = 0x14
INVITE = 0x16
HELLO = 0x17
WELCOME = 0x18
BYE = 0x19

FIXED_FIELDS = {
    BEACON: struct.Struct("<IHBBHHHHH"),
    DATA: struct.Struct("<IHHHHBHBB"),
    PASS: struct.Struct("<IHBHB"),
    RELAY: struct.Struct("<BHHHHB"),
    INVITE: struct.Struct("<16s"),
    HELLO: struct.Struct("<HIHBHHH16s16s"),
    WELCOME: struct.Struct("<HIHHQ16s"),
    BYE: struct.Struct("<B"),
}

MAX_NODES = 1024
MAX_PAYLOAD = 1500
FULL_BLOCK = 254
NO_TEST_PACKETS = 1  # a flag of Hello
TEST_PACKET = 2  # a flag of Relay
IDLE = 0
COLLISION = 2


def cobs_encode(raw):
    encoded = b""
    block = b""
    for byte in raw:
        if len(block) == FULL_BLOCK:
            encoded += b"\xff" + block
            block = b""
        if byte:
            block += bytes([byte])
        else:
            encoded += bytes([len(block) + 1]) + block
            block = b""
    return encoded + bytes([len(block) + 1]) + block


def cobs_decode(encoded):
    """Gives nothing if a block is cut short."""
    raw = b""
    while encoded:
        code = encoded[0]
        if code > len(encoded):
            return b""
        raw += encoded[1:code]
        encoded = encoded[code:]
        if encoded and code != 0xFF:
            raw += b"\0"
    return raw


def write_frame(head, *fields, rest=b""):
    body = bytes([head]) + FIXED_FIELDS[head].pack(*fields) + rest
    return b"\0" + cobs_encode(body + crc32(body).to_bytes(4, "little")) + b"\0"


def read_frame(piece):
    """The head, the fixed fields and the rest in one tuple, or None if it is to be ignored."""
    raw = cobs_decode(piece)
    body = raw[:-4]
    if not body or crc32(body) != int.from_bytes(raw[-4:], "little"):
        return None
    fixed = FIXED_FIELDS.get(body[0])
    if not fixed or not 0 <= len(body) - 1 - fixed.size <= MAX_PAYLOAD:
        return None
    return body[0], *fixed.unpack_from(body, 1), body[1 + fixed.size :]


class Cima:
    def __init__(self, nodes):
        self.bounds = [0] * nodes
        self.collisions = 0  # in a row
        self.lost = False

    def owner(self):
        return self.bounds.index(max(self.bounds)) + 1

    def may_send(self, node):
        if self.collisions == 1 and not self.lost:
            return False
        return self.owner() == node

    def hear(self, slot, feedback, lost):
        self.lost = lost
        if feedback == COLLISION:
            self.collisions += 1
            if self.collisions > 1:
                nodes = len(self.bounds)
                self.bounds = [(k - 1 + slot) % nodes for k in range(1, nodes + 1)]
            return
        self.collisions = 0
        owner = self.owner()
        for k in range(1, len(self.bounds) + 1):
            if k != owner:
                self.bounds[k - 1] += 1
        if feedback == IDLE:
            self.bounds[owner - 1] = 1


class MinimalNode:
    def __init__(self, id, boot):
        self.id = id
        self.queue = deque()  # (dst, payload), from the application
        self.received = []  # (src, payload), for the application
        self._boot = boot
        self._seq = 0
        self._session = 0
        self._joined = False
        self._relayed = 0
        self._latest = {}  # the boot and seq of the last packet from each src
        self._cima = None
        self._slot = 0  # of the previous beacon
        self._sent = False  # whether that beacon was answered with Data
        self._pending = b""

    def feed(self, data):
        """Takes bytes from the link, and gives the bytes to send."""
        pieces = (self._pending + data).split(b"\0")
        self._pending = pieces.pop()
        frames = filter(None, map(read_frame, pieces))
        return b"".join(self._on_frame(*frame) for frame in frames)

    def _on_frame(self, head, *fields):
        if head in (INVITE, BYE):
            self._joined = False
        if head in (INVITE, BEACON) and not self._joined:
            return self._hello()
        if head == BEACON:
            return self._on_beacon(*fields)
        if head == WELCOME:
            self._on_welcome(*fields)
        elif head == RELAY and self._joined:
            self._on_relay(*fields)
        return b""

    def _hello(self):
        identity = (self.id, self._session, self._boot)
        limits = (0, MAX_NODES, MAX_PAYLOAD)
        no_secret = (bytes(16), bytes(16))
        return write_frame(HELLO, *identity, NO_TEST_PACKETS, *limits, *no_secret, rest=b"cima")

    def _on_welcome(self, node, session, *_):
        self.id = node
        self._joined = True
        if session != self._session:
            self._session = session
            self._cima = None
            self._relayed = 0

    def _on_relay(self, number, src, dst, boot, seq, flags, payload):
        if number != self._relayed:
            return
        self._relayed = (self._relayed + 1) % 256
        is_duplicate = self._latest.get(src) == (boot, seq)
        self._latest[src] = (boot, seq)
        if not is_duplicate and not flags & TEST_PACKET:
            self.received.append((src, payload))

    def _on_beacon(self, slot, nodes, protocol, mode, mtu, guard, node, boot, seq, history):
        if self._cima and slot == self._slot:
            return self._answer()
        acknowledged = (node, boot, seq) == (self.id, self._boot, self._seq)
        if acknowledged:
            self._remove_head()
        self._catch_up(slot, nodes, history, lost=self._sent and not acknowledged)
        while self.queue and len(self.queue[0][1]) > mtu:
            self._remove_head()
        self._slot = slot
        self._sent = bool(self.queue) and self._cima.may_send(self.id)
        return self._answer()

    def _remove_head(self):
        self.queue.popleft()
        self._seq = (self._seq + 1) % 2**16
        if self._seq == 0:
            self._boot = (self._boot + 1) % 2**16

    def _catch_up(self, slot, nodes, history, lost):
        gap = (slot - self._slot) % 2**32
        if not self._cima or gap > 4 * len(history) or nodes != len(self._cima.bounds):
            self._cima = Cima(nodes)
            return
        bits = int.from_bytes(history, "little")
        for slots_ago in range(gap, 0, -1):
            feedback = (bits >> (2 * (slots_ago - 1))) & 3
            self._cima.hear((slot - slots_ago) % 2**32, feedback, lost)
            lost = False  # The node can have sent only in the first of these slots.

    def _answer(self):
        if not self._sent:
            return write_frame(PASS, self._slot, self.id, 0, 0, self._relayed)
        dst, payload = self.queue[0]
        header = (self._slot, self.id, dst, self._boot, self._seq)
        return write_frame(DATA, *header, 0, 0, 0, self._relayed, rest=payload)
