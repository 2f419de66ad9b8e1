"""The problems of a network that works, but loses or corrupts some packets."""

from collections.abc import Iterator

from iscsisync.common import units
from iscsisync.common.codes import Code
from iscsisync.common.events import Event, span_of, total_times
from iscsisync.common.spans import Span, clusters, envelope, joined
from iscsisync.common.text import count
from iscsisync.common.units import lasting
from iscsisync.diagnosis.events.gather import LOSSES
from iscsisync.diagnosis.latency.delays import LULL_NS, STALL_NS
from iscsisync.diagnosis.problems.discards import are_mostly_discarded, describe_discards
from iscsisync.diagnosis.problems.downtime import spoiling, what_followed
from iscsisync.diagnosis.problems.fault import Case, Description, Fault, ProblemKind, way
from iscsisync.diagnosis.problems.load import during
from iscsisync.diagnosis.problems.paths import PathRecord
from iscsisync.diagnosis.problems.slowness import STALL_FACTOR, STALL_SHARE
from iscsisync.iscsi import header as h
from iscsisync.tcp.analysis.arrivals import OUTAGE_NS, TIMEOUT_NS
from iscsisync.tcp.analysis.losses import SegmentLoss, Side

LEAST_LOST, LEAST_LOST_SHARE = 5, 0.001  # less than this costs TCP little
LEAST_LOSS_NS, LEAST_LOSS_TIME_SHARE = 200 * 10**6, 0.25  # one timeout, if it is a large share
_NOTABLE_SHARE = 0.01  # of the commands' time
_LEAST_BURST, _LEAST_BURST_SHARE = 10, 0.01  # segments lost, and their share during the burst
_NEAR_HOST, _NEAR_TARGET = (
    f"between the capture point and the {end}" for end in ("host", "target")
)
_SIDES = {  # each pair is indexed by the sender
    Side.BEFORE: (_NEAR_HOST, _NEAR_TARGET),
    Side.AFTER: (_NEAR_TARGET, _NEAR_HOST),
    Side.BETWEEN: ("between the two capture points",) * 2,
}
_BAD_DIGESTS = (Code.BAD_HEADER_DIGEST, Code.BAD_DATA_DIGEST)


def bad_digests(path: PathRecord) -> Iterator[Fault]:
    return spoiling(path, *_BAD_DIGESTS, Code.DIGEST_ERROR_REPORTED)


def describe_bad_digests(case: Case) -> Description:
    seen = case.find(*_BAD_DIGESTS)
    sign = count(total_times(seen or case.evidence), "bad digest")
    return Description(
        f"Data was corrupted on its way {way(case.path, seen[0].sender if seen else h.INITIATOR)}: "
        + (sign if seen else f"the target reported {sign}"),
        f"had data corrupted on the way to or from {case.path.portal}",
        "the NICs, their offloads and the devices between the sender and "
        + ("the point where the bad data was captured" if seen else "the target"),
        tuple(what_followed(case)),
    )


def losses(path: PathRecord) -> Iterator[Fault]:
    """Yield each lost segment, and each time that commands waited for one.

    The losses that an outage causes begin a little before it, and appear for a while after it.
    """
    for event in path.find(*LOSSES, Code.DISCARDED_SEGMENTS, Code.LOSS_WAIT, Code.TURN_WAIT):
        reach = Span(event.span.since_ns - OUTAGE_NS, event.span.until_ns + TIMEOUT_NS)
        yield Fault((event,), event.span, reach)


def describe_losses(case: Case) -> Description | None:
    path, lost = case.path, case.find(*LOSSES)
    if are_mostly_discarded(case):
        return None
    all_lost, sums = total_times(path.find(*LOSSES)), path.sums
    loss_ns, total_ns = sums.loss_ns, sums.total_ns
    if path.find(Code.OUTAGE, Code.MTU_BLACK_HOLE, Code.INTERRUPTED_COMMAND):
        loss_ns, total_ns = sums.brief_loss_ns, sums.brief_total_ns
    is_problem = loss_ns >= max(LEAST_LOSS_NS, LEAST_LOSS_TIME_SHARE * total_ns)
    is_problem |= _stalls_repeatedly(case, total_ns)
    phrases, more = list[str](), list[str]()
    for sender in (h.TARGET, h.INITIATOR):
        own, sent = [event for event in lost if event.sender == sender], path.segments_from(sender)
        number = total_times(own)
        unusual = total_times(event for event in own if not _may_find_mtu(event))
        is_problem |= unusual >= max(LEAST_LOST, LEAST_LOST_SHARE * sent)
        if burst := _burst(path, own, sender):
            is_problem = True
            more.append(burst)
        if number:
            whither = "the other way" if phrases else way(path, sender)
            phrases.append(f"{lost_of(number, sent)} {whither}")
    if not is_problem:
        return None
    if loss_ns >= _NOTABLE_SHARE * total_ns > 0:
        share = loss_ns / total_ns
        more.append(f"Waiting for them was {share:.0%} of command latency on that path.")
    if held := total_times(case.find(Code.TURN_WAIT)):
        more.append(f"{count(held, 'command')} on other connections waited behind a lost CmdSN.")
    if all_lost > total_times(lost):
        more.append(f"Another {all_lost - total_times(lost):,} were lost while the path was down.")
    check = f"the drop counters of the NICs and switches, and any policer, {_where(case)}"
    if discarded := total_times(case.find(Code.DISCARDED_SEGMENTS)):
        more.append(f"Another {discarded:,} reached their receiver, which discarded them.")
    if stray := sum(stream.counters.stray_sacks for stream in path.streams):
        more.append(
            f"{count(stray, 'SACK block')} lay far outside the window, and so were of no use."
        )
        check += "; and for a firewall that shifts sequence numbers but not the SACK edges"
    delayed = path.find(Code.DELAYED_RETRANSMISSION)
    if 2 * sum(event.longest_ns * event.times for event in delayed) > loss_ns > 0:
        more.append("Most of that wait was for delayed ACKs between retransmissions.")
        check += "; and the receiver's setting for delayed ACKs"
    what = ", and ".join(phrases) or f"packets between {path.host_name} and {path.portal}"
    return Description(
        f"The network lost {what}",
        f"lose segments on the way to or from {path.portal}",
        check,
        tuple(more),
        loss_ns,
        lost,
    )


def _stalls_repeatedly(case: Case, total_ns: float) -> bool:
    """Return whether commands that are otherwise quick waited long for a loss, again and again."""
    waits = case.find(Code.LOSS_WAIT, Code.TURN_WAIT)
    long = [event for event in waits if event.longest_ns >= STALL_NS]
    longest_ns = max((event.longest_ns for event in long), default=0)
    if len(joined(event.span for event in long)) < 2 or not len(case.path.commands):
        return False
    is_costly = sum(event.longest_ns for event in long) >= STALL_SHARE * total_ns
    return is_costly and STALL_FACTOR * case.path.commands.median("total") <= longest_ns


def _burst(path: PathRecord, lost: list[Event], sender: int) -> str:
    """Return a sentence on the largest burst of one sender's losses, or "" if they are spread."""
    burst = max(clusters(lost, span_of, LULL_NS), key=total_times, default=[])
    number, rows = total_times(burst), path.commands
    if number < _LEAST_BURST or 2 * number < total_times(lost) or not len(rows):
        return ""
    span = envelope(event.span for event in burst)
    # The burst's segments are estimated from its share of the bytes of the commands.
    moved = (rows.read_bytes if sender == h.TARGET else rows.write_bytes) + h.BHS_BYTES * rows.count
    share = moved[during(rows, [span])].sum() / moved.sum()
    rate = number / max(number, share * path.segments_from(sender))
    if span.length_ns < LULL_NS / 2 or share > 1 / 3 or rate < _LEAST_BURST_SHARE:
        return ""
    return f"The loss came in a burst: about {100 * rate:.2g}% for {lasting(span.length_ns)}."


def lost_of(lost: int, segments: int) -> str:
    """Return, for instance, `5 of 200 segments (2.50%)`. One segment can be lost many times."""
    if lost > segments:
        return f"{count(lost, 'copy', 'copies')} of {count(segments, 'segment')}"
    return f"{lost:,} of {count(segments, 'segment')} ({units.percent(lost / segments)})"


def _may_find_mtu(loss: Event) -> bool:
    return isinstance(loss.kind, SegmentLoss) and loss.kind.may_find_mtu


def _where(case: Case) -> str:
    """Return on which side of the capture point the segments were lost."""
    sides = {
        _SIDES[event.kind.side][event.sender or 0]
        for event in case.evidence
        if isinstance(event.kind, SegmentLoss)
    }
    return sides.pop() if len(sides) == 1 else "along the path"


KINDS = (
    ProblemKind("bad-digest", "corruption", describe_bad_digests, (bad_digests,)),
    ProblemKind("discarded-segments", "loss", describe_discards, (losses,), LULL_NS),
    ProblemKind("lost-segments", "loss", describe_losses, (losses,), LULL_NS),
)
