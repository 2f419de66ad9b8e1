"""The verdict: the first problem, or else where the time went and what limits throughput."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from iscsisync.common import units
from iscsisync.common.codes import Code
from iscsisync.common.text import count, frame_list
from iscsisync.common.warnings import WarningMessage
from iscsisync.diagnosis.descriptions import Paragraph, Problem
from iscsisync.diagnosis.events.capture_quality import how_little_was_seen
from iscsisync.diagnosis.events.wording import details_of
from iscsisync.diagnosis.latency.delays import STALL_NS
from iscsisync.diagnosis.limits import Limit
from iscsisync.diagnosis.problems.downtime import unheard_pings
from iscsisync.diagnosis.problems.paths import PathRecord

_LIMITING_SHARE = 0.5  # a setting is named if it costs this share of a path's time
PLACES = {
    "loss": "spent waiting for lost segments",
    "path": "in the network",
    "array": "in the array",
    "host": "in the initiator's host",
    "unknown": "in a place that the capture cannot tell",
}


@dataclass(frozen=True)
class Verdict:
    cause: str
    message: str
    frames: list[int]
    fault: bool


def verdict_on(first: Paragraph, problem: Problem, limits: list[Limit]) -> Verdict:
    """Return the verdict, which is the first problem.

    If that is a slow array, add any finding that round trips for R2Ts limit its writes.
    """
    wanted = "r2t", problem.initiator, problem.target, "array"
    r2ts = [
        own.message
        for own in limits
        if (own.code, own.initiator, own.target, problem.cause) == wanted
    ]
    return Verdict(problem.cause, " ".join([first.text, *r2ts]), problem.frames, fault=True)


def verdict_on_nothing(elsewhere: int) -> Verdict:
    """Return the verdict when --from, --to or --lun leave no iSCSI to show.

    `elsewhere` is the number of problems that those filters hide.
    """
    sentences = ["There is nothing to judge: the filters leave no iSCSI.", *_left_out(elsewhere)]
    return Verdict("unknown", " ".join(sentences), [], fault=False)


def _left_out(problems: int) -> Iterator[str]:
    if problems:
        yield f"The filters leave out {count(problems, 'problem')}."


def verdict_of_no_fault(
    paths: list[PathRecord],
    limits: list[Limit],
    shares: Mapping[str, float],
    worst: Mapping[str, tuple[int, int]],
    unproven_share: float,
    warnings: list[WarningMessage],
    elsewhere: int,
) -> Verdict:
    """Return the verdict when no problem is shown. The filters hide `elsewhere` problems.

    `worst` has, for each part of the time, the most that one command waited, and its frame.
    """
    cause, frames = "unknown", []
    sentences = ["No fault was found.", "No command shows where the time goes."]
    if any(shares.values()):
        cause = max(shares, key=shares.__getitem__)
        waited_ns, frame = worst[cause]
        frames, where = [frame], PLACES[cause]
        if is_mostly_unproven(cause, shares, unproven_share):
            where += " or in a queue on the way"
        sentences[1] = (
            f"{shares[cause]:.0%} of command latency is {where}. One command spent "
            f"{units.duration(waited_ns / 10**9)} there ({frame_list(frames)})."
        )
        slowest = max(worst, key=lambda part: worst[part][0])
        if worst[slowest][0] >= max(STALL_NS, 2 * waited_ns):
            sentences.append(
                f"The longest wait, {units.lasting(worst[slowest][0])}, was {PLACES[slowest]} "
                f"(frame {worst[slowest][1]})."
            )
    hints = [*_pause_frames(paths), *_delayed_acks(paths), *(limit.message for limit in limits)]
    sentences += [*hints[:1], next(_silent_hosts(paths), "")]
    sentences += [how_little_was_seen(warnings), *_left_out(elsewhere)]
    return Verdict(cause, " ".join(filter(None, sentences)), frames, fault=False)


def is_mostly_unproven(part: str, shares: Mapping[str, float], unproven_share: float) -> bool:
    """Return whether `part` is the slower end, and a network queue may explain most of its time."""
    return (
        part == max(("array", "host"), key=shares.__getitem__) and 2 * unproven_share > shares[part]
    )


def _silent_hosts(paths: list[PathRecord]) -> Iterator[str]:
    for path in paths:
        for event in unheard_pings(path):
            yield (
                f"But {path.host_name} did not acknowledge a ping for "
                f"{units.lasting(event.longest_ns)} ({frame_list(list(event.frames))}): "
                "it was down or cut off. Only a capture at that host would show whether any "
                "command waited."
            )


def _delayed_acks(paths: list[PathRecord]) -> Iterator[str]:
    for path in paths:
        if path.sums.delayed_ack_ns > _LIMITING_SHARE * path.sums.total_ns:
            yield (
                f"Delayed ACKs hold the speed down between {path.host_name} and {path.portal}: "
                "turn them off at the receiver, or Nagle's algorithm at the sender."
            )


def _pause_frames(paths: list[PathRecord]) -> Iterator[str]:
    for path in paths:
        pauses = path.find(Code.FLOW_CONTROL)
        if pauses:
            yield (
                f"Ethernet flow control stalls the path from {path.host_name} to {path.portal}: "
                f"{details_of(pauses)}. Check which port of the switch is congested."
            )
