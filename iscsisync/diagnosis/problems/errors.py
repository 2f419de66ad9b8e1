"""The problems of a target that fails its commands."""

from collections.abc import Iterator

from iscsisync.base.codes import Code
from iscsisync.base.events import Severity
from iscsisync.base.text import count
from iscsisync.diagnosis.findings import details_of, total_count
from iscsisync.diagnosis.paths import PathRecord
from iscsisync.diagnosis.problems.fault import Extent, Fault, by_lun, lasting, place


def failed_commands(path: PathRecord, _paths: list[PathRecord]) -> Iterator[Fault]:
    for lun, failed in by_lun(path.take(Code.CHECK_CONDITION, Code.BAD_STATUS)).items():
        yield Fault(
            f"{place(path, lun)} failed {count(total_count(failed), 'command')} from "
            f"{path.host_name}",
            "that LUN and the array's log; `commands --failed` lists them",
            Extent.of(failed),
            (f"It answered {details_of(failed)}.",),
            lun,
            total_count(failed),
        )


def persistent_refusal(path: PathRecord, _paths: list[PathRecord]) -> Iterator[Fault]:
    for lun, refused in by_lun(path.take(Code.PERSISTENT_REFUSAL)).items():
        longest_ns = max(one.event.duration_ns for one in refused)
        yield Fault(
            f"{place(path, lun)} turned away {count(total_count(refused), 'command')} from "
            f"{path.host_name}, and did no work for {lasting(longest_ns)}",
            "that the LUN is still mapped and online, and whether its controller failed over",
            Extent.of(refused),
            (f"It answered {details_of(refused)}.",),
            lun,
            total_count(refused),
        )


def lock_contention(path: PathRecord, _paths: list[PathRecord]) -> Iterator[Fault]:
    for lun, lost in by_lun(path.take(Code.LOCK_CONTENTION)).items():
        yield Fault(
            f"{path.host_name} could not take a lock on {place(path, lun)}: COMPARE AND WRITE "
            f"met a miscompare {total_count(lost):,} times running, {details_of(lost)}",
            "which other host holds that block, and the array's support for ATS heartbeats",
            Extent.of(lost),
            lun=lun,
            cost=total_count(lost),
        )


def short_transfer(path: PathRecord, _paths: list[PathRecord]) -> Iterator[Fault]:
    for lun, short in by_lun(path.take(Code.SHORT_TRANSFER)).items():
        yield Fault(
            f"{place(path, lun)} answered GOOD to {count(total_count(short), 'write')} from "
            f"{path.host_name}, but with an underflow: it did not take all the blocks",
            "the array's limit on the size of a transfer, and the data that was written",
            Extent.of(short),
            lun=lun,
            cost=total_count(short),
        )


def broken_protocol(path: PathRecord, _paths: list[PathRecord]) -> Iterator[Fault]:
    """This comes last, and so has the errors that nothing else explains."""
    codes = (Code.REJECT, Code.FRAMING_FAULT, Code.ABORT_REFUSED, Code.INTERRUPTED_COMMAND)
    broken = [one for one in path.take(*codes) if one.severity is Severity.ERROR]
    if broken:
        yield Fault(
            f"The exchange between {path.host_name} and {path.portal} went wrong: "
            + "; ".join(map(str, broken[:2])),
            "the logs and the firmware of both ends; `events` lists what happened",
            Extent.of(broken),
        )
