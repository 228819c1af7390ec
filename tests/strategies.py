"""Generated frames and faults for property tests."""

import construct
from hypothesis import strategies as st

from macstack.lockstep.codec import LAYOUTS


def _field(subcon):
    if subcon is construct.GreedyBytes:
        return st.binary(max_size=70) | st.builds(
            bytes.__mul__, st.just(b"\1"), st.integers(0, 600)
        )
    size = subcon.sizeof()
    if isinstance(subcon, construct.Bytes):
        return st.binary(min_size=size, max_size=size)
    return st.integers(0, 4) | st.integers(0, 256**size - 1)


def frames_of(kind):
    return st.builds(kind, *(_field(field.subcon) for field in LAYOUTS[kind].construct.subcons))


frames = st.one_of(*map(frames_of, LAYOUTS))


def faults(nodes, slots):
    node, slot, length = st.integers(1, nodes), st.integers(0, slots), st.integers(1, 70)
    rate = st.sampled_from([0.002, 0.02, 0.1])
    forms = {
        "mishear:node={},slot={}": (node, slot),
        "mishear:rate={}": (rate,),
        "erase:rate={}": (rate,),
        "lost-beacon:node={},slot={},slots={}": (node, slot, length),
        "lost-beacon:rate={}": (rate,),
        "bit-error:node={},rate=0.001": (node,),
        "jam:slot={},slots={}": (slot, length),
        "reboot:node={},slot={}": (node, slot),
        "reboot:rate=0.003": (),
        "join:node={},slot={}": (node, slot),
        "leave:node={},slot={},slots={}": (node, slot, length),
    }
    return st.lists(st.one_of(*(st.builds(f.format, *a) for f, a in forms.items())), max_size=4)
