"""Drop each fault that another fault explains, so that it is reported with its cause."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from iscsisync.common.events import Event
from iscsisync.common.spans import SpanIndex
from iscsisync.diagnosis.problems import (
    downtime,
    errors,
    login,
    network,
    refusals,
    rules,
    slow_ends,
    slowness,
)
from iscsisync.diagnosis.problems.fault import Detector, Fault

_BREACHES = (rules.broken_in_login, rules.broken_by_array, rules.broken_by_host)
# Each of these is a problem of its own.
_OWN_BLOCKAGE = (login.evictions, downtime.black_holes, login.full_listeners, *_BREACHES)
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
_CHANGED = (slowness.array_changes, slowness.host_changes, slowness.path_changes)

# The faults of a detector are explained by the first of these detectors that has a fault at the
# same time. No detector leads back to itself.
EXPLAINED_BY: dict[Detector, tuple[Detector, ...]] = {
    downtime.blockages: _OWN_BLOCKAGE,
    **dict.fromkeys(_BREACHES, (network.bad_digests,)),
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
    **dict.fromkeys(_CHANGED, (*_DOWN, *_HUNG)),
    slowness.slow_disks: (slowness.array_changes, slowness.path_changes),
    slow_ends.array_stops: (*_DOWN, slowness.array_changes, slowness.slow_disks),
    slow_ends.host_stops: (*_DOWN, slowness.host_changes),
    slowness.array_stalls: (*_DOWN, *_HUNG, *_STOPPED, *_CHANGED, slowness.slow_disks),
    slowness.host_stalls: (*_DOWN, *_HUNG, *_STOPPED, *_CHANGED),
    slow_ends.unanswered_commands: (*_HUNG, *_DOWN),
    errors.broken_exchanges: (network.bad_digests, *_HUNG, *_DOWN, *_STOPPED),
    downtime.aftermath: (*_HUNG, *_DOWN, *_STOPPED),
}
_ONLY_ON_ITS_VOLUME = (slowness.slow_disks, slowness.array_changes, errors.failed_commands)


class Root(NamedTuple):
    """A fault that no other fault explains."""

    fault: Fault
    followed: list[Event]  # the evidence of all the faults that it explains


def resolve(found: Mapping[Detector, Sequence[Fault]]) -> dict[Detector, list[Root]]:
    """Return, by detector, the faults of one path that nothing else explains."""

    def key_of(detector: Detector, fault: Fault) -> object:
        return detector, fault.volume if detector in _ONLY_ON_ITS_VOLUME else None

    grouped = defaultdict(list)
    for detector, faults in found.items():
        for fault in faults:
            grouped[key_of(detector, fault)].append(fault)
    indices = {key: SpanIndex(faults, lambda fault: fault.reach) for key, faults in grouped.items()}

    def root_of(detector: Detector, fault: Fault) -> Fault:
        for other in EXPLAINED_BY.get(detector, ()):
            index = indices.get(key_of(other, fault))
            cause = index.first(fault.reach) if index else None
            if cause:
                return root_of(other, cause)
        return fault

    followed: defaultdict[int, list[Event]] = defaultdict(list)  # by the identity of a root
    roots: dict[Detector, list[Root]] = {detector: [] for detector in found}
    for detector, faults in found.items():
        for fault in faults:
            root = root_of(detector, fault)
            if root is fault:
                roots[detector].append(Root(fault, followed[id(fault)]))
            else:
                followed[id(root)] += fault.evidence
    return roots
