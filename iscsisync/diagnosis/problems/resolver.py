"""Drop each fault that another fault explains, so that it is reported with its cause."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from iscsisync.common.events import Occurrence
from iscsisync.common.spans import SpanIndex
from iscsisync.diagnosis.problems import downtime, errors, login, network, refusals, slow_ends
from iscsisync.diagnosis.problems.fault import Fault, Finder

_OWN_BLOCKAGE = (login.evictions, downtime.black_holes)  # these have problems of their own
_BLOCKED = (*_OWN_BLOCKAGE, downtime.blockages)
_HUNG = (
    errors.framing_faults,
    slow_ends.bad_cmd_sns,
    slow_ends.array_hangs,
    slow_ends.host_hangs,
    slow_ends.pings_ignored_by_array,
    slow_ends.pings_ignored_by_host,
)
_DOWN = (*_BLOCKED, downtime.refused_connections, downtime.drops, downtime.flaps)
_STOPPED = (slow_ends.array_stops, slow_ends.host_stops)

# The faults of a detector are explained by the first of these detectors that has a fault at the
# same time. No detector leads back to itself.
EXPLAINED_BY: dict[Finder, tuple[Finder, ...]] = {
    downtime.blockages: _OWN_BLOCKAGE,
    errors.framing_faults: (*_BLOCKED, network.bad_digests),
    slow_ends.bad_cmd_sns: _BLOCKED,
    slow_ends.array_hangs: (*_BLOCKED, errors.framing_faults, slow_ends.bad_cmd_sns),
    slow_ends.host_hangs: _BLOCKED,
    slow_ends.pings_ignored_by_array: (*_BLOCKED, slow_ends.array_hangs),
    slow_ends.pings_ignored_by_host: (*_BLOCKED, slow_ends.host_hangs),
    # An end that waits in vain pings, aborts, and then drops the connection.
    downtime.drops: (*_OWN_BLOCKAGE, network.bad_digests, *_HUNG),
    downtime.flaps: (*_OWN_BLOCKAGE, network.bad_digests, *_HUNG),
    downtime.refused_connections: _OWN_BLOCKAGE,
    login.dead_portals: _DOWN,
    login.failed_logins: _DOWN,
    errors.failed_commands: (network.bad_digests,),
    refusals.persistent_refusals: (errors.failed_commands,),
    network.losses: (*_BLOCKED, downtime.drops),
    slow_ends.array_stops: (*_DOWN, slow_ends.slow_disks),
    slow_ends.host_stops: _DOWN,
    slow_ends.unanswered_commands: (*_HUNG, *_DOWN),
    errors.broken_exchanges: (network.bad_digests, *_HUNG, *_DOWN, *_STOPPED),
    downtime.aftermath: (*_HUNG, *_DOWN, *_STOPPED),
}
_ONLY_ON_ITS_VOLUME = (slow_ends.slow_disks, errors.failed_commands)


class Root(NamedTuple):
    """A fault that no other fault explains."""

    fault: Fault
    followed: list[Occurrence]  # the evidence of all the faults that it explains


def resolve(found: Mapping[Finder, Sequence[Fault]]) -> dict[Finder, list[Root]]:
    """Return, by detector, the faults of one path that nothing else explains."""

    def key_of(finder: Finder, fault: Fault) -> object:
        return finder, fault.volume if finder in _ONLY_ON_ITS_VOLUME else None

    grouped = defaultdict(list)
    for finder, faults in found.items():
        for fault in faults:
            grouped[key_of(finder, fault)].append(fault)
    indices = {key: SpanIndex(faults, lambda fault: fault.reach) for key, faults in grouped.items()}

    def root_of(finder: Finder, fault: Fault) -> Fault:
        for other in EXPLAINED_BY.get(finder, ()):
            index = indices.get(key_of(other, fault))
            cause = index.first(fault.reach) if index else None
            if cause:
                return root_of(other, cause)
        return fault

    followed: defaultdict[int, list[Occurrence]] = defaultdict(list)  # by the identity of a root
    roots: dict[Finder, list[Root]] = {finder: [] for finder in found}
    for finder, faults in found.items():
        for fault in faults:
            root = root_of(finder, fault)
            if root is fault:
                roots[finder].append(Root(fault, followed[id(fault)]))
            else:
                followed[id(root)] += fault.evidence
    return roots
