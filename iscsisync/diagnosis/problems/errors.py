"""The problems of a target that fails its commands."""

from collections import Counter
from collections.abc import Iterator
from math import inf

from iscsisync.common.codes import Code
from iscsisync.common.events import Severity, summed, total_times
from iscsisync.common.text import count
from iscsisync.common.units import lasting
from iscsisync.diagnosis.events.wording import details_of, in_words, severity_of
from iscsisync.diagnosis.problems.downtime import spoiling, what_followed
from iscsisync.diagnosis.problems.fault import Case, Fault, Telling
from iscsisync.diagnosis.problems.paths import PathRecord
from iscsisync.diagnosis.problems.refusals import Refusal


def _errors(path: PathRecord, *codes: Code) -> Iterator[Fault]:
    return (Fault.of(one) for one in path.find(*codes) if severity_of(one) is Severity.ERROR)


def failed_commands(path: PathRecord) -> Iterator[Fault]:
    return _errors(path, Code.CHECK_CONDITION, Code.BAD_STATUS)


def framing_faults(path: PathRecord) -> Iterator[Fault]:
    return spoiling(path, Code.FRAMING_FAULT)


def broken_exchanges(path: PathRecord) -> Iterator[Fault]:
    return _errors(path, Code.REJECT, Code.ABORT_REFUSED, Code.INTERRUPTED_COMMAND)


def _advice(case: Case) -> str:
    """Return the advice for the commonest answer of a case."""
    checks = Counter[str]()
    for one in case.evidence:
        checks[one.facts(Refusal).answer.check] += one.times
    return checks.most_common(1)[0][0]


def tell_changed_volume(case: Case) -> Telling:
    return Telling(
        f"{case.place} became another volume, and {case.path.host_name} went on writing to it",
        f"went on writing to {case.place} after it had become another volume",
        "the array's LUN mapping at once, and the data on both volumes",
        (f"INQUIRY shows that {case.evidence[0].kind.detail}.",),
        inf,
    )


def tell_failed_commands(case: Case) -> Telling:
    number = total_times(case.evidence)
    return Telling(
        f"{case.place} failed {count(number, 'command')} from {case.path.host_name}",
        f"had commands failed by {case.place}",
        f"{_advice(case)}; `commands --failed` lists them",
        (f"It answered {details_of(case.evidence)}.",),
        number,
    )


def tell_persistent_refusal(case: Case) -> Telling:
    number = total_times(case.evidence)
    return Telling(
        f"{case.place} turned away {count(number, 'command')} from {case.path.host_name}, "
        f"and did no work for {lasting(case.length_ns)}",
        f"were turned away by {case.place}",
        _advice(case),
        (f"It answered {details_of(case.evidence)}.",),
        number,
    )


def tell_lock_contention(case: Case) -> Telling:
    number, of_many = total_times(case.evidence), f"could not take a lock on {case.place}"
    return Telling(
        f"{case.path.host_name} {of_many}: COMPARE AND WRITE met a miscompare {number:,} times "
        f"running, {details_of(case.evidence)}",
        of_many,
        "which other host holds that block, and the array's support for ATS heartbeats",
        cost=number,
    )


def tell_short_transfers(case: Case) -> Telling:
    number = total_times(case.evidence)
    return Telling(
        f"{case.place} claimed to have done {count(number, 'command')} from {case.path.host_name} "
        "whose blocks did not all cross the wire",
        f"had transfers left short by {case.place}",
        "the block size and the largest transfer at both ends, and the data that was written",
        (f"It answered {details_of(case.evidence)}.",),
        cost=number,
    )


def tell_broken_exchanges(case: Case) -> Telling:
    kinds = list(dict.fromkeys(one.kind for one in case.evidence))[:2]
    sums = (summed([one for one in case.evidence if one.kind == kind]) for kind in kinds)
    return Telling(
        f"The exchange between {case.path.host_name} and {case.path.portal} went wrong: "
        + "; ".join(map(in_words, sums)),
        f"had their exchanges with {case.path.portal} go wrong",
        "the logs and the firmware of both ends; `events` lists what happened",
        tuple(what_followed(case)),
    )
