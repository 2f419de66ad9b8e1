"""Judge a path: the finders give faults, the resolver drops those explained, the rest are told."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from iscsisync.common.codes import Code
from iscsisync.common.events import Occurrence
from iscsisync.diagnosis.latency.delays import LULL_NS
from iscsisync.diagnosis.problems import downtime, errors, login, network
from iscsisync.diagnosis.problems import slow_ends as ends
from iscsisync.diagnosis.problems.fault import Case, Fault, Finder, Teller, Telling, each_of
from iscsisync.diagnosis.problems.paths import PathRecord
from iscsisync.diagnosis.problems.resolver import FaultKind, resolve
from iscsisync.iscsi.header import INITIATOR, TARGET


class ProblemKind(NamedTuple):
    code: str
    cause: str
    tell: Teller
    finders: Mapping[FaultKind, Finder]
    lull_ns: int = 0


@dataclass(frozen=True, eq=False)
class Judged:
    """One problem."""

    kind: ProblemKind
    case: Case
    telling: Telling

    @property
    def target_names(self) -> set[str]:
        """The names of the targets concerned, if this is a problem of one LUN or of a login."""
        if self.case.lun is None and self.kind.cause != "login":
            return set()
        places = filter(None, (event.place for event in self.case.evidence))
        return {place.target_name for place in places if place.target_name}


KINDS = (
    ProblemKind(
        "shared-name", "login", login.tell_evictions, {FaultKind.EVICTION: login.evictions}
    ),
    ProblemKind(
        "dead-portal",
        "login",
        login.tell_dead_portal,
        {FaultKind.DEAD_PORTAL: each_of(Code.UNREACHABLE_PORTAL)},
        downtime.RETRY_NS,
    ),
    ProblemKind(
        "failed-login",
        "login",
        login.tell_failed_logins,
        {FaultKind.FAILED_LOGIN: each_of(*login.LOGIN_CHECKS)},
        downtime.RETRY_NS,
    ),
    ProblemKind(
        "login-loop",
        "login",
        login.tell_login_loop,
        {FaultKind.LOGIN_LOOP: each_of(Code.LOGIN_LOOP)},
    ),
    ProblemKind(
        "no-disks", "login", login.tell_no_disks, {FaultKind.NO_DISKS: each_of(*login.EMPTY_LISTS)}
    ),
    ProblemKind(
        "mtu-black-hole",
        "mtu",
        downtime.tell_black_hole,
        {FaultKind.BLACK_HOLE: downtime.black_holes},
    ),
    ProblemKind(
        "bad-digest",
        "corruption",
        network.tell_bad_digests,
        {FaultKind.BAD_DIGEST: network.bad_digests},
    ),
    ProblemKind(
        "outage",
        "outage",
        downtime.tell_outage,
        {
            FaultKind.BLOCKAGE: downtime.blockages,
            FaultKind.DROP: downtime.drops,
            FaultKind.FLAP: downtime.flaps,
            FaultKind.REFUSED_FOR_A_WHILE: downtime.refusals,
        },
    ),
    ProblemKind(
        "another-volume",
        "errors",
        errors.tell_changed_volume,
        {FaultKind.CHANGED_VOLUME: each_of(Code.VOLUME_CHANGED)},
    ),
    ProblemKind(
        "failed-commands",
        "errors",
        errors.tell_failed_commands,
        {FaultKind.FAILED_COMMAND: errors.failed_commands},
    ),
    ProblemKind(
        "persistent-refusal",
        "errors",
        errors.tell_persistent_refusal,
        {FaultKind.PERSISTENT_REFUSAL: each_of(Code.PERSISTENT_REFUSAL)},
    ),
    ProblemKind(
        "lock-contention",
        "errors",
        errors.tell_lock_contention,
        {FaultKind.LOCK_CONTENTION: each_of(Code.LOCK_CONTENTION)},
    ),
    ProblemKind(
        "short-transfer",
        "errors",
        errors.tell_short_transfers,
        {FaultKind.SHORT_TRANSFER: each_of(Code.SHORT_TRANSFER)},
    ),
    ProblemKind(
        "broken-protocol",
        "errors",
        errors.tell_broken_exchanges,
        {
            FaultKind.FRAMING_FAULT: errors.framing_faults,
            FaultKind.BROKEN_EXCHANGE: errors.broken_exchanges,
        },
    ),
    ProblemKind(
        "lost-segments", "loss", network.tell_losses, {FaultKind.LOSS: network.losses}, LULL_NS
    ),
    ProblemKind(
        "slow-disk", "array", ends.tell_slow_disk, {FaultKind.SLOW_DISK: ends.slow_disks}, LULL_NS
    ),
    ProblemKind(
        "array-stop",
        "array",
        ends.tell_array_stop,
        {
            FaultKind.ARRAY_HANG: partial(ends.stops, end=TARGET, are_answered=False),
            FaultKind.ARRAY_STOP: partial(ends.stops, end=TARGET, are_answered=True),
            FaultKind.DEAF_ARRAY: partial(ends.ignored_pings, end=TARGET),
            FaultKind.UNANSWERED_COMMAND: each_of(Code.UNANSWERED_COMMAND),
        },
    ),
    ProblemKind(
        "cmd-sn-outside-window",
        "host",
        ends.tell_bad_cmd_sn,
        {FaultKind.BAD_CMD_SN: each_of(Code.CMD_SN_OUTSIDE_WINDOW)},
    ),
    ProblemKind(
        "host-stop",
        "host",
        ends.tell_host_stop,
        {
            FaultKind.HOST_HANG: partial(ends.stops, end=INITIATOR, are_answered=False),
            FaultKind.HOST_STOP: partial(ends.stops, end=INITIATOR, are_answered=True),
            FaultKind.DEAF_HOST: partial(ends.ignored_pings, end=INITIATOR),
        },
    ),
)
FINDERS = {sign: find for kind in KINDS for sign, find in kind.finders.items()}
FINDERS[FaultKind.AFTERMATH] = downtime.aftermath
_KIND_OF = {sign: number for number, kind in enumerate(KINDS) for sign in kind.finders}
# The gravest come first. Among the last three, the problem that cost most time does.
_RANKS = {"login": 0, "mtu": 1, "corruption": 2, "outage": 3, "errors": 4}
_RANKS |= dict.fromkeys(("loss", "array", "host"), len(_RANKS))


def judge(paths: list[PathRecord]) -> list[Judged]:
    """Return the problems of all paths, the verdict's first."""
    problems = [problem for path in paths for problem in _problems_of(path)]
    return sorted(
        problems, key=lambda one: (_RANKS[one.kind.cause], -one.telling.cost, one.case.spans[0])
    )


def _problems_of(path: PathRecord) -> Iterator[Judged]:
    found = {sign: faults for sign, find in FINDERS.items() if (faults := list(find(path)))}
    cases: defaultdict[tuple[int, object], list[tuple[Fault, list[Occurrence]]]] = defaultdict(list)
    for sign, fault, followed in resolve(found):
        if sign in _KIND_OF:
            cases[_KIND_OF[sign], fault.volume].append((fault, followed))
    for (number, _), own in cases.items():
        own.sort(key=lambda pair: pair[0].span)
        kind, followed = KINDS[number], [one for _, explained in own for one in explained]
        case = Case(path, [fault for fault, _ in own], followed, kind.lull_ns)
        telling = kind.tell(case)
        if telling:
            yield Judged(kind, case, telling)
