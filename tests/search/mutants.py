"""Each takes one fix out of the Python stack, to show that the search finds what that had fixed."""

from unittest import mock

from macstack.core import frames
from macstack.core.slots import HubSettings


def without_exact_confirmation():
    """A beacon names a packet by its sender and four bits."""

    def acknowledges(beacon, data):
        return (beacon.winner, beacon.seq) == (data.src, frames.tag(data.seq))

    return mock.patch.object(frames, "acknowledges", acknowledges)


def without_hub_ids():
    """Only a slot number that goes back tells a new hub."""
    return mock.patch(
        "macstack.net.gateway.HubSettings", lambda **given: HubSettings(**given | {"boot": 1})
    )


MUTANTS = {"exact-confirmation": without_exact_confirmation, "hub-ids": without_hub_ids}
