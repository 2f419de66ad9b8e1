"""Drop each fault that another explains, and tell it with that other one."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from enum import Enum, auto

from iscsisync.common.events import Occurrence
from iscsisync.common.spans import SpanIndex
from iscsisync.diagnosis.problems.fault import Fault


class FaultKind(Enum):
    """A kind of fault. Each has one finder."""

    EVICTION = auto()
    BLACK_HOLE = auto()
    BAD_DIGEST = auto()
    FRAMING_FAULT = auto()
    BLOCKAGE = auto()
    BAD_CMD_SN = auto()
    ARRAY_HANG = auto()  # a stop in which some command was never answered
    HOST_HANG = auto()
    DEAF_ARRAY = auto()
    DEAF_HOST = auto()
    DROP = auto()
    FLAP = auto()
    REFUSED_FOR_A_WHILE = auto()
    DEAD_PORTAL = auto()
    FAILED_LOGIN = auto()
    LOGIN_LOOP = auto()
    NO_DISKS = auto()
    CHANGED_VOLUME = auto()
    FAILED_COMMAND = auto()
    PERSISTENT_REFUSAL = auto()
    LOCK_CONTENTION = auto()
    SHORT_TRANSFER = auto()
    LOSS = auto()
    SLOW_DISK = auto()
    ARRAY_STOP = auto()
    HOST_STOP = auto()
    UNANSWERED_COMMAND = auto()
    BROKEN_EXCHANGE = auto()
    AFTERMATH = auto()  # what is no fault by itself, such as a timeout or a command sent again


_BLOCKED = (FaultKind.EVICTION, FaultKind.BLACK_HOLE, FaultKind.BLOCKAGE)
_HUNG = (
    FaultKind.FRAMING_FAULT,
    FaultKind.BAD_CMD_SN,
    FaultKind.ARRAY_HANG,
    FaultKind.HOST_HANG,
    FaultKind.DEAF_ARRAY,
    FaultKind.DEAF_HOST,
)
_DOWN = (*_BLOCKED, FaultKind.REFUSED_FOR_A_WHILE, FaultKind.DROP, FaultKind.FLAP)

# A fault is explained by the first of these kinds that reaches it. No kind leads back to itself.
EXPLAINED_BY: dict[FaultKind, tuple[FaultKind, ...]] = {
    FaultKind.BLOCKAGE: (FaultKind.EVICTION, FaultKind.BLACK_HOLE),
    FaultKind.FRAMING_FAULT: (*_BLOCKED, FaultKind.BAD_DIGEST),
    FaultKind.BAD_CMD_SN: _BLOCKED,
    FaultKind.ARRAY_HANG: (*_BLOCKED, FaultKind.FRAMING_FAULT, FaultKind.BAD_CMD_SN),
    FaultKind.HOST_HANG: _BLOCKED,
    FaultKind.DEAF_ARRAY: (*_BLOCKED, FaultKind.ARRAY_HANG),
    FaultKind.DEAF_HOST: (*_BLOCKED, FaultKind.HOST_HANG),
    # An end that waits in vain pings, aborts, and then drops the connection.
    FaultKind.DROP: (FaultKind.EVICTION, FaultKind.BLACK_HOLE, FaultKind.BAD_DIGEST, *_HUNG),
    FaultKind.FLAP: (FaultKind.EVICTION, FaultKind.BLACK_HOLE, FaultKind.BAD_DIGEST, *_HUNG),
    FaultKind.REFUSED_FOR_A_WHILE: (FaultKind.EVICTION, FaultKind.BLACK_HOLE),
    FaultKind.DEAD_PORTAL: _DOWN,
    FaultKind.FAILED_LOGIN: _DOWN,
    FaultKind.FAILED_COMMAND: (FaultKind.BAD_DIGEST,),
    FaultKind.PERSISTENT_REFUSAL: (FaultKind.FAILED_COMMAND,),
    FaultKind.LOSS: (*_BLOCKED, FaultKind.DROP),
    FaultKind.ARRAY_STOP: (*_DOWN, FaultKind.SLOW_DISK),
    FaultKind.HOST_STOP: _DOWN,
    FaultKind.UNANSWERED_COMMAND: (*_HUNG, *_DOWN),
    FaultKind.BROKEN_EXCHANGE: (
        FaultKind.BAD_DIGEST,
        *_HUNG,
        *_DOWN,
        FaultKind.ARRAY_STOP,
        FaultKind.HOST_STOP,
    ),
    FaultKind.AFTERMATH: (*_HUNG, *_DOWN, FaultKind.ARRAY_STOP, FaultKind.HOST_STOP),
}
_ONLY_ON_ITS_VOLUME = (FaultKind.SLOW_DISK, FaultKind.FAILED_COMMAND)


def resolve(
    found: Mapping[FaultKind, Sequence[Fault]],
) -> Iterator[tuple[FaultKind, Fault, list[Occurrence]]]:
    """Yield the faults of one path that nothing explains, each with all that it explains."""
    alike = defaultdict(list)
    for sign, faults in found.items():
        for fault in faults:
            alike[sign, fault.volume if sign in _ONLY_ON_ITS_VOLUME else None].append(fault)
    indices = {key: SpanIndex(faults, lambda one: one.reach) for key, faults in alike.items()}

    def root_of(sign: FaultKind, fault: Fault) -> Fault:
        for other in EXPLAINED_BY.get(sign, ()):
            index = indices.get((other, fault.volume if other in _ONLY_ON_ITS_VOLUME else None))
            cause = index.first(fault.reach) if index else None
            if cause:
                return root_of(other, cause)
        return fault

    followed: defaultdict[int, list[Occurrence]] = defaultdict(list)  # by the identity of a root
    roots = []
    for sign in sorted(found, key=lambda one: one.value):
        for fault in found[sign]:
            root = root_of(sign, fault)
            if root is fault:
                roots.append((sign, fault))
            else:
                followed[id(root)] += fault.evidence
    return ((sign, fault, followed[id(fault)]) for sign, fault in roots)
