"""The problems of a target that fails its commands."""

from collections.abc import Iterator
from math import inf

from iscsisync.common.codes import Code, Severity
from iscsisync.common.events import summed, total_times
from iscsisync.common.text import count
from iscsisync.diagnosis.events.wording import details_of, in_words, severity_of
from iscsisync.diagnosis.problems.downtime import spoiling, what_followed
from iscsisync.diagnosis.problems.fault import Case, Description, Fault, ProblemKind, each_of
from iscsisync.diagnosis.problems.paths import PathRecord
from iscsisync.diagnosis.problems.refusals import commonest_advice


def _errors(path: PathRecord, *codes: Code) -> Iterator[Fault]:
    return (Fault.of(event) for event in path.find(*codes) if severity_of(event) is Severity.ERROR)


def failed_commands(path: PathRecord) -> Iterator[Fault]:
    return _errors(path, Code.CHECK_CONDITION, Code.BAD_STATUS)


def framing_faults(path: PathRecord) -> Iterator[Fault]:
    return spoiling(path, Code.FRAMING_FAULT)


def broken_exchanges(path: PathRecord) -> Iterator[Fault]:
    return _errors(path, Code.REJECT, Code.ABORT_REFUSED, Code.INTERRUPTED_COMMAND)


def describe_changed_volume(case: Case) -> Description:
    return Description(
        f"{case.place} became another volume, and {case.path.host_name} went on writing to it",
        f"went on writing to {case.place} after it had become another volume",
        "the array's LUN mapping at once, and the data on both volumes",
        (f"INQUIRY shows that {case.evidence[0].kind.detail}.",),
        inf,
    )


def describe_failed_commands(case: Case) -> Description:
    number = total_times(case.evidence)
    return Description(
        f"{case.place} failed {count(number, 'command')} from {case.path.host_name}",
        f"had commands failed by {case.place}",
        f"{commonest_advice(case)}; `commands --failed` lists them",
        (f"It answered {details_of(case.evidence)}.",),
        number,
    )


def describe_short_transfers(case: Case) -> Description:
    number = total_times(case.evidence)
    return Description(
        f"{case.place} claimed to have done {count(number, 'command')} from {case.path.host_name} "
        "whose blocks did not all cross the wire",
        f"had transfers left short by {case.place}",
        "the block size and the largest transfer at both ends, and the data that was written",
        (f"It answered {details_of(case.evidence)}.",),
        cost=number,
    )


def describe_broken_exchanges(case: Case) -> Description:
    kinds = list(dict.fromkeys(event.kind for event in case.evidence))[:2]
    sums = (summed([event for event in case.evidence if event.kind == kind]) for kind in kinds)
    return Description(
        f"The exchange between {case.path.host_name} and {case.path.portal} went wrong: "
        + "; ".join(map(in_words, sums)),
        f"had their exchanges with {case.path.portal} go wrong",
        "the logs and the firmware of both ends; `events` lists what happened",
        tuple(what_followed(case)),
    )


KINDS = (
    ProblemKind(
        "another-volume", "errors", describe_changed_volume, (each_of(Code.VOLUME_CHANGED),)
    ),
    ProblemKind("failed-commands", "errors", describe_failed_commands, (failed_commands,)),
    ProblemKind(
        "short-transfer", "errors", describe_short_transfers, (each_of(Code.SHORT_TRANSFER),)
    ),
    ProblemKind(
        "broken-protocol", "errors", describe_broken_exchanges, (framing_faults, broken_exchanges)
    ),
)
