"""Names what a hub hears that does not belong on its line."""

from macstack.core import frames as v2
from macstack.core.slots import HubSettings
from macstack.lockstep import frames as v1
from macstack.lockstep.codec import Frame

_REFUSALS: dict[int, str] = {
    v1.Reason.SIZE: "it is built for fewer nodes; raise MACSTACK_MAX_NODES",
    v1.Reason.PROTOCOL: "it is built without this protocol",
}
SEVERAL_OF_VERSION_1 = (
    "several devices answer only to wire version 1: update them, or use `macstack channel --bus`"
)
NEIGHBOUR = "another network uses this frequency too: its frames are ignored, but they can collide"


def other_hub(frame: Frame, network: int) -> str:
    """What to call the sender of this frame, if only a hub sends such frames."""
    if type(frame) is v1.Beacon:
        return "a channel of wire version 1"
    if not isinstance(frame, v2.Beacon | v2.Announce):
        return ""
    if frame.network == network:
        return "another hub"
    return f"another hub, with the network id {frame.network},"


def complaint(frame: Frame, settings: HubSettings, own_id: int) -> str:
    """What is wrong with a frame that is no echo, or else nothing."""
    if hub := other_hub(frame, settings.network):
        return f"{hub} sends beacons on this line too: a line takes only one"
    if type(frame) is v1.Hello:
        who = f"node {frame.node}" if frame.node else "a device without an id"
        return f"{who} speaks only wire version 1: update it, or use `macstack channel --bus`"
    if not isinstance(frame, v2.Data | v2.Ack | v2.Here):
        return ""
    if frame.network != settings.network:
        return f"a node on this line has the network id {frame.network}, and not {settings.network}"
    if not frame.src:
        return "a device has no id: on a shared line it needs one of its own"
    if frame.src > settings.nodes:
        who = f"node {frame.src}" if frame.src <= v2.MAX_NODES else "a node"
        return f"{who} has an id above {settings.nodes}, the size of the network: raise --nodes"
    if frame.src == own_id:
        return f"another node has the hub's id, {own_id}: give each its own"
    if type(frame) is v2.Here and frame.refusal in _REFUSALS:
        return f"node {frame.src} cannot take part: {_REFUSALS[frame.refusal]}"
    return ""
