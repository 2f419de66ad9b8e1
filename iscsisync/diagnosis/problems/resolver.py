"""Drop each fault that another explains, and tell it with that other one."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from enum import Enum, auto

from iscsisync.base.events import Occurrence
from iscsisync.base.spans import SpanIndex
from iscsisync.diagnosis.problems.fault import Fault


class Sign(Enum):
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
    NO_DISKS = auto()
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


_BLOCKED = (Sign.EVICTION, Sign.BLACK_HOLE, Sign.BLOCKAGE)
_HUNG = (
    Sign.FRAMING_FAULT,
    Sign.BAD_CMD_SN,
    Sign.ARRAY_HANG,
    Sign.HOST_HANG,
    Sign.DEAF_ARRAY,
    Sign.DEAF_HOST,
)
_DOWN = (*_BLOCKED, Sign.REFUSED_FOR_A_WHILE, Sign.DROP, Sign.FLAP)

# A fault is explained by the first of these kinds that reaches it. No kind leads back to itself.
EXPLAINED_BY: dict[Sign, tuple[Sign, ...]] = {
    Sign.BLOCKAGE: (Sign.EVICTION, Sign.BLACK_HOLE),
    Sign.FRAMING_FAULT: (*_BLOCKED, Sign.BAD_DIGEST),
    Sign.BAD_CMD_SN: _BLOCKED,
    Sign.ARRAY_HANG: (*_BLOCKED, Sign.FRAMING_FAULT, Sign.BAD_CMD_SN),
    Sign.HOST_HANG: _BLOCKED,
    Sign.DEAF_ARRAY: (*_BLOCKED, Sign.ARRAY_HANG),
    Sign.DEAF_HOST: (*_BLOCKED, Sign.HOST_HANG),
    # An end that waits in vain pings, aborts, and then drops the connection.
    Sign.DROP: (Sign.EVICTION, Sign.BLACK_HOLE, Sign.BAD_DIGEST, *_HUNG),
    Sign.FLAP: (Sign.EVICTION, Sign.BLACK_HOLE, Sign.BAD_DIGEST, *_HUNG),
    Sign.REFUSED_FOR_A_WHILE: (Sign.EVICTION, Sign.BLACK_HOLE),
    Sign.DEAD_PORTAL: _DOWN,
    Sign.FAILED_LOGIN: _DOWN,
    Sign.FAILED_COMMAND: (Sign.BAD_DIGEST,),
    Sign.LOSS: (*_BLOCKED, Sign.DROP),
    Sign.ARRAY_STOP: (*_DOWN, Sign.SLOW_DISK),
    Sign.HOST_STOP: _DOWN,
    Sign.UNANSWERED_COMMAND: (*_HUNG, *_DOWN),
    Sign.BROKEN_EXCHANGE: (Sign.BAD_DIGEST, *_HUNG, *_DOWN, Sign.ARRAY_STOP, Sign.HOST_STOP),
    Sign.AFTERMATH: (*_HUNG, *_DOWN, Sign.ARRAY_STOP, Sign.HOST_STOP),
}
_ONLY_ON_ITS_VOLUME = (Sign.SLOW_DISK,)


def resolve(
    found: Mapping[Sign, Sequence[Fault]],
) -> Iterator[tuple[Sign, Fault, list[Occurrence]]]:
    """Yield the faults of one path that nothing explains, each with all that it explains."""
    alike = defaultdict(list)
    for sign, faults in found.items():
        for fault in faults:
            alike[sign, fault.volume if sign in _ONLY_ON_ITS_VOLUME else None].append(fault)
    indices = {key: SpanIndex(faults, lambda one: one.reach) for key, faults in alike.items()}

    def root_of(sign: Sign, fault: Fault) -> Fault:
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
