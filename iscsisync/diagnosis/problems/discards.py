"""The problem of segments that reached their receiver, which discarded them and asked again."""

from bisect import bisect_left

from iscsisync.common.codes import Code
from iscsisync.common.events import Event, total_times
from iscsisync.common.text import count
from iscsisync.common.units import percent
from iscsisync.diagnosis.events.gather import LOSSES
from iscsisync.diagnosis.problems.fault import Case, Description
from iscsisync.iscsi import header as h
from iscsisync.tcp.analysis.arrivals import TIMEOUT_NS

_LEAST_DISCARDED, _LEAST_SHARE = 5, 0.001  # less than this costs TCP little
_HOLE_NS = 10**9  # a hole is taken to be filled within this time


def are_mostly_discarded(case: Case) -> bool:
    """Return whether discards explain the retransmissions of a case better than loss does."""
    return total_times(case.find(Code.DISCARDED_SEGMENTS)) > total_times(case.find(*LOSSES))


def describe_discards(case: Case) -> Description | None:
    if not are_mostly_discarded(case):
        return None
    path, sums = case.path, case.path.sums
    discarded, sender = max(
        (
            ([event for event in case.find(Code.DISCARDED_SEGMENTS) if event.sender == end], end)
            for end in (h.INITIATOR, h.TARGET)
        ),
        key=lambda pair: total_times(pair[0]),
    )
    number, sent = total_times(discarded), path.segments_from(sender)
    if number < max(_LEAST_DISCARDED, _LEAST_SHARE * sent) and sums.loss_ns < max(
        TIMEOUT_NS, sums.total_ns / 4
    ):
        return None
    ends = (
        (f"The target {path.portal}", path.host_name)
        if sender == h.INITIATOR
        else (f"The host {path.host_name}", path.portal)
    )
    lost = [event for event in case.find(*LOSSES) if event.sender == sender]
    counters = [stream.counters for stream in path.streams if stream.sender == sender]
    bad, good = (
        sum(getattr(own, name) for own in counters) for name in ("bad_checksums", "good_checksums")
    )
    receiver, is_proven = h.SENDERS[1 - sender], True
    if 2 * bad >= number and 2 * good >= bad:
        reason = "Their TCP checksums were bad, so they were damaged on the way."
        check = "the cables, NICs, switches and routers on the way for errors"
    elif _lie_behind_holes(discarded, lost):
        reason = (
            f"The {receiver} keeps nothing behind a hole: the network lost only "
            f"{count(total_times(lost), 'segment')}, and all that followed was sent again."
        )
        check = f"the {receiver}'s reassembly memory; `simulate --buffer auto` sizes it"
    else:
        reason, is_proven = (
            "If the capture is from a mirror port, the last link may have lost them.",
            False,
        )
        check = f"the {receiver}'s own packet filter, and the drop counters of its NIC and its TCP"
    share = sums.loss_ns / max(1, sums.total_ns)
    cost = f"Waiting for retransmissions was {share:.0%} of command latency on that path."
    return Description(
        f"{ends[0]} discarded {count(number, 'segment')} ({percent(number / max(number, sent))}) "
        f"that had reached it from {ends[1]}",
        f"had segments discarded by the {receiver} on the path to {path.portal}",
        check,
        (reason, cost),
        sums.loss_ns,
        discarded,
        is_proven,
    )


def _lie_behind_holes(discarded: list[Event], lost: list[Event]) -> bool:
    """Return whether the discards cluster around real losses, and far outnumber those losses."""
    times_ns = sorted(event.span.since_ns for event in lost)
    near = [
        event
        for event in discarded
        if bisect_left(times_ns, event.span.since_ns - _HOLE_NS // 100)
        < bisect_left(times_ns, event.span.since_ns + _HOLE_NS)
    ]
    return total_times(near) >= max(0.8 * total_times(discarded), 2 * total_times(lost))
