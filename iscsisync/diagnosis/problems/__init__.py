"""Judge a path: the finders give faults, the resolver drops those explained, the rest are told."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from iscsisync.base.codes import Code
from iscsisync.base.events import Occurrence
from iscsisync.diagnosis.delays import LULL_NS
from iscsisync.diagnosis.paths import PathRecord
from iscsisync.diagnosis.problems import downtime, ends, errors, login, network
from iscsisync.diagnosis.problems.fault import Case, Fault, Finder, Teller, Telling, each_of
from iscsisync.diagnosis.problems.resolver import Sign, resolve
from iscsisync.iscsi.header import INITIATOR, TARGET


class ProblemKind(NamedTuple):
    code: str
    cause: str
    tell: Teller
    finders: Mapping[Sign, Finder]
    lull_ns: int = 0


@dataclass(frozen=True, eq=False)
class Judged:
    """One problem."""

    kind: ProblemKind
    case: Case
    telling: Telling


KINDS = (
    ProblemKind("shared-name", "login", login.tell_evictions, {Sign.EVICTION: login.evictions}),
    ProblemKind(
        "dead-portal",
        "login",
        login.tell_dead_portal,
        {Sign.DEAD_PORTAL: each_of(Code.UNREACHABLE_PORTAL)},
        downtime.RETRY_NS,
    ),
    ProblemKind(
        "failed-login",
        "login",
        login.tell_failed_logins,
        {Sign.FAILED_LOGIN: each_of(*login.LOGIN_CHECKS)},
        downtime.RETRY_NS,
    ),
    ProblemKind(
        "no-disks", "login", login.tell_no_disks, {Sign.NO_DISKS: each_of(*login.EMPTY_LISTS)}
    ),
    ProblemKind(
        "mtu-black-hole", "mtu", downtime.tell_black_hole, {Sign.BLACK_HOLE: downtime.black_holes}
    ),
    ProblemKind(
        "bad-digest", "corruption", network.tell_bad_digests, {Sign.BAD_DIGEST: network.bad_digests}
    ),
    ProblemKind(
        "outage",
        "outage",
        downtime.tell_outage,
        {
            Sign.BLOCKAGE: downtime.blockages,
            Sign.DROP: downtime.drops,
            Sign.FLAP: downtime.flaps,
            Sign.REFUSED_FOR_A_WHILE: downtime.refusals,
        },
    ),
    ProblemKind(
        "failed-commands",
        "errors",
        errors.tell_failed_commands,
        {Sign.FAILED_COMMAND: errors.failed_commands},
    ),
    ProblemKind(
        "persistent-refusal",
        "errors",
        errors.tell_persistent_refusal,
        {Sign.PERSISTENT_REFUSAL: each_of(Code.PERSISTENT_REFUSAL)},
    ),
    ProblemKind(
        "lock-contention",
        "errors",
        errors.tell_lock_contention,
        {Sign.LOCK_CONTENTION: each_of(Code.LOCK_CONTENTION)},
    ),
    ProblemKind(
        "short-transfer",
        "errors",
        errors.tell_short_transfers,
        {Sign.SHORT_TRANSFER: each_of(Code.SHORT_TRANSFER)},
    ),
    ProblemKind(
        "broken-protocol",
        "errors",
        errors.tell_broken_exchanges,
        {Sign.FRAMING_FAULT: errors.framing_faults, Sign.BROKEN_EXCHANGE: errors.broken_exchanges},
    ),
    ProblemKind("lost-segments", "loss", network.tell_losses, {Sign.LOSS: network.losses}, LULL_NS),
    ProblemKind(
        "slow-disk", "array", ends.tell_slow_disk, {Sign.SLOW_DISK: ends.slow_disks}, LULL_NS
    ),
    ProblemKind(
        "array-stop",
        "array",
        ends.tell_array_stop,
        {
            Sign.ARRAY_HANG: partial(ends.stops, end=TARGET, are_answered=False),
            Sign.ARRAY_STOP: partial(ends.stops, end=TARGET, are_answered=True),
            Sign.DEAF_ARRAY: partial(ends.ignored_pings, end=TARGET),
            Sign.UNANSWERED_COMMAND: each_of(Code.UNANSWERED_COMMAND),
        },
    ),
    ProblemKind(
        "cmd-sn-outside-window",
        "host",
        ends.tell_bad_cmd_sn,
        {Sign.BAD_CMD_SN: each_of(Code.CMD_SN_OUTSIDE_WINDOW)},
    ),
    ProblemKind(
        "host-stop",
        "host",
        ends.tell_host_stop,
        {
            Sign.HOST_HANG: partial(ends.stops, end=INITIATOR, are_answered=False),
            Sign.HOST_STOP: partial(ends.stops, end=INITIATOR, are_answered=True),
            Sign.DEAF_HOST: partial(ends.ignored_pings, end=INITIATOR),
        },
    ),
)
FINDERS = {sign: find for kind in KINDS for sign, find in kind.finders.items()}
FINDERS[Sign.AFTERMATH] = downtime.aftermath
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
