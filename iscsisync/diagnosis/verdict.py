"""The verdict: the first problem, or else where the time went and what limits throughput."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from statistics import median

from iscsisync.common import units
from iscsisync.common.codes import Code
from iscsisync.common.text import count, frame_list
from iscsisync.common.warnings import WarningMessage
from iscsisync.diagnosis.descriptions import Paragraph, Problem
from iscsisync.diagnosis.events.capture_quality import how_little_was_seen
from iscsisync.diagnosis.events.wording import details_of
from iscsisync.diagnosis.problems.downtime import unheard_pings
from iscsisync.diagnosis.problems.paths import PathRecord
from iscsisync.iscsi import header as h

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


def verdict_on(first: Paragraph, problem: Problem, path: PathRecord) -> Verdict:
    return Verdict(
        problem.cause, " ".join([first.text, *_bursts([path])]), problem.frames, fault=True
    )


def verdict_on_nothing(elsewhere: int) -> Verdict:
    """Return the verdict when the filters leave no iSCSI, and hide `elsewhere` problems."""
    sentences = ["There is nothing to judge: the filters leave no iSCSI.", *_left_out(elsewhere)]
    return Verdict("unknown", " ".join(sentences), [], fault=False)


def _left_out(problems: int) -> Iterator[str]:
    if problems:
        yield f"The filters leave out {count(problems, 'problem')}."


def verdict_of_no_fault(
    paths: list[PathRecord],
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
    hints = [*_pause_frames(paths), *_delayed_acks(paths), *_windows(paths), *_bursts(paths)]
    sentences += [*hints[:1], next(_silent_hosts(paths), "")]
    sentences += [how_little_was_seen(warnings), *_left_out(elsewhere)]
    return Verdict(cause, " ".join(filter(None, sentences)), frames, fault=False)


def is_mostly_unproven(part: str, shares: Mapping[str, float], unproven_share: float) -> bool:
    """Return whether this is the slower end, and a queue may have taken most of its time."""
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


def _windows(paths: list[PathRecord]) -> Iterator[str]:
    for path in paths:
        for waited_ns, end, address in (
            (path.sums.hosts_window_ns, "initiator", path.host_name),
            (path.sums.arrays_window_ns, "target", path.portal),
        ):
            if waited_ns > _LIMITING_SHARE * path.sums.total_ns:
                window = f"The TCP window of the {end} {address}"
                yield f"{window} holds the speed down: {_remedy(path)}."


def _remedy(path: PathRecord) -> str:
    """Return what would widen a TCP window. It takes both SYNs to scale one (RFC 7323)."""
    streams = (
        stream
        for path_connection in path.path_connections.values()
        for stream in path_connection.record.streams
    )
    unscaled = next(
        (stream for stream in streams if stream.syn and stream.syn.window_scale is None), None
    )
    if unscaled is None:
        return "raise its receive buffer"
    return f"window scaling is off, since the {h.SENDERS[unscaled.sender]}'s SYN does not offer it"


def _bursts(paths: list[PathRecord]) -> Iterator[str]:
    """Yield a sentence for each path on which the writes mostly wait for their next R2T."""
    for path in paths:
        bursts = path.sums.further_bursts
        trips_ns = [
            v.record.round_trip_ns
            for v in path.path_connections.values()
            if bursts and v.record.round_trip_ns
        ]
        # If the round trips add up to more than the whole time, they must have overlapped.
        if (
            trips_ns
            and _LIMITING_SHARE < bursts * median(trips_ns) / max(1, path.sums.total_ns) < 1
        ):
            asked = path.sums.further_burst_bytes / bursts
            yield (
                f"{_burst_limit(path, asked)} holds the speed down: {path.portal} asks for "
                f"{units.size(asked)} at a time, and each costs a round trip."
            )


def _burst_limit(path: PathRecord, asked_bytes: float) -> str:
    """Return the name of what limits an R2T: the login's setting, or the target's own choice."""
    logins = (path_connection.record.login for path_connection in path.path_connections.values())
    agreed = (login.number("MaxBurstLength") for login in logins if not login.is_discovery)
    is_reached = any(size and 2 * asked_bytes > size for size in agreed)
    return "MaxBurstLength" if is_reached else "The size of the R2Ts"
