"""Give each PDU its frame numbers and the times at which it was sent, received and ACKed."""

import numpy as np

from iscsisync.common.columns import (
    NEVER,
    Array,
    changes,
    following,
    grown,
    latest_row,
    min_from_here,
    previous,
    running_max,
)
from iscsisync.iscsi import header as h
from iscsisync.iscsi.framing.log import Pdus
from iscsisync.iscsi.framing.resync.chains import FoundBy
from iscsisync.tcp.analysis.arrivals import SeenArrivals
from iscsisync.tcp.analysis.feedback import Feedback
from iscsisync.tcp.analysis.mtu import LARGE_BYTES
from iscsisync.tcp.analysis.round_trip import RecentTrips
from iscsisync.tcp.analysis.scoreboard import FinalSegments
from iscsisync.tcp.analysis.silences import ACK_TIMER_NS, waited_for_ack
from iscsisync.tcp.counters import Counters
from iscsisync.tcp.positions import peer_of, stream_id_of

_PAUSE_NS = 20_000  # a gap this much longer than a segment's time is a pause
_JOINED_BYTES, _JOINING_NS = 9216, 10**7  # more than a jumbo frame; 64 KiB at 50 Mbit/s
_NOTABLE_QUEUE_NS = 10**7  # a shorter wait is never blamed on anybody


class WirePdus(Pdus):
    wire_start: Array
    wire_end: Array


class TimedPdus(WirePdus):
    frame: Array  # the frame that first shows the PDU's first byte
    time_ns: Array
    last_frame: Array  # the frame that first shows its last captured byte
    last_ns: Array
    whole: Array  # the PDU's last byte is in the capture
    due_ns: Array  # when the receiver would have had the PDU, without loss
    ready_ns: Array  # when the PDU and all bytes before it had arrived
    lateness: Array  # why the bytes that it waited for were late
    paused_ns: Array  # when the sender's last certain pause ended
    busy_ns: Array  # since when the sender has certainly not paused
    pause_ns: Array  # the length of a certain pause just before this PDU
    # The earliest time at which an answer could be seen: a lower bound, and the best estimate.
    travelling_ns: Array
    heard_ns: Array
    round_trip_ns: Array  # of the connection at that time; only for PDUs that need an answer
    acked: Array
    acked_ns: Array  # when its first ACK was seen, or NEVER; only for PDUs that need an answer


class PduTimer:
    def __init__(self, counters: Counters) -> None:
        self._counters, self._trips = counters, RecentTrips()
        # These columns are indexed by stream ID.
        self._last_ns = self._paused_ns = self._busy_ns = self._spacing_ns = np.zeros(0, np.int64)

    def with_times(self, pdus: WirePdus, final: FinalSegments, blur_ns: Array) -> TimedPdus:
        arrivals = final.arrivals
        first = np.searchsorted(arrivals.start, pdus.wire_start, "right") - 1
        last = np.searchsorted(arrivals.start, pdus.wire_end) - 1
        latest, earliest = _extremes(arrivals)
        ready_ns, began_ns = arrivals.time_ns[latest[last]], arrivals.seen_ns[earliest[first]]
        timed = TimedPdus(
            **vars(pdus),
            frame=arrivals.frame[first],
            time_ns=arrivals.seen_ns[first],
            last_frame=arrivals.frame[last],
            last_ns=arrivals.seen_ns[last],
            whole=arrivals.end[last] >= pdus.wire_end,
            due_ns=arrivals.seen_ns[earliest[last]],
            ready_ns=ready_ns,
            lateness=final.lateness[latest[last]],
            paused_ns=began_ns,  # this field and those after it are filled in below
            busy_ns=began_ns,
            pause_ns=began_ns,
            travelling_ns=ready_ns.copy(),
            heard_ns=ready_ns.copy(),
            round_trip_ns=np.zeros(len(pdus), np.int64),
            acked=np.ones(len(pdus), bool),
            acked_ns=np.full(len(pdus), NEVER),
        )
        seen_end = np.minimum(arrivals.end[last], pdus.wire_end)
        first_bytes = arrivals.end[first] - pdus.wire_start
        self._add_pauses(timed, final.feedback, last - first + 1, first_bytes, seen_end, blur_ns)
        self._add_heard(timed, final.feedback)
        return timed

    def idle_since(self, last_ns: int) -> Array:
        """Return, by stream ID, the `busy_ns` of a PDU that is still unsent; 0 if unknown."""
        paused = last_ns - self._last_ns > 4 * self._spacing_ns.clip(max=10**7) + _PAUSE_NS
        return np.select([self._last_ns <= 0, paused], [0, last_ns], self._busy_ns)

    def forget(self, stream_ids: list[int]) -> None:
        for column in (self._last_ns, self._paused_ns, self._busy_ns, self._spacing_ns):
            column[stream_ids] = 0
        self._trips.forget(stream_ids)

    def _add_pauses(
        self,
        pdus: TimedPdus,
        feedback: Feedback,
        segments: Array,
        first_bytes: Array,
        seen_end: Array,
        blur_ns: Array,
    ) -> None:
        """Fill in when each PDU's sender last paused for certain, and when it last may have paused.

        It has paused between two PDUs if they lie further apart than the segments in them.
        """
        counters = self._counters
        self._last_ns, self._paused_ns, self._busy_ns, self._spacing_ns = (
            grown(column, len(counters))
            for column in (self._last_ns, self._paused_ns, self._busy_ns, self._spacing_ns)
        )
        stream_id = stream_id_of(pdus.start)
        first = np.flatnonzero(changes(stream_id))
        last, own = following(first, len(stream_id)) - 1, stream_id[first]
        began_ns = pdus.busy_ns
        spacing_ns = (pdus.due_ns - began_ns) // (segments - 1).clip(min=1)

        ended_ns, before_ns = previous(pdus.due_ns, 0), previous(spacing_ns, 0)
        ended_ns[first], before_ns[first] = self._last_ns[own], self._spacing_ns[own]
        usual_ns = np.where(
            (spacing_ns > 0) & (before_ns > 0),
            np.minimum(spacing_ns, before_ns),
            spacing_ns + before_ns,
        )
        # Allow time for a late first segment, and for bytes that belong to no PDU.
        unseen_bytes = pdus.wire_start - previous(seen_end, 0)
        unseen_bytes[first] = 0
        turns = 1 + -(-unseen_bytes // counters.largest_segment[stream_id].clip(min=LARGE_BYTES))
        turns[pdus.time_ns > began_ns] += 1
        may_have = began_ns - ended_ns > usual_ns * turns + usual_ns // 2 + _PAUSE_NS
        # A receiver's offload joins segments, and gives them the time of the last.
        rows = np.flatnonzero(may_have & (first_bytes > _JOINED_BYTES) & (segments > 1))
        rest_bytes = (seen_end - pdus.wire_start - first_bytes)[rows]
        joined_ns = (pdus.due_ns - began_ns)[rows] * (first_bytes[rows] / rest_bytes.clip(min=1))
        may_have[rows] = (began_ns - ended_ns - usual_ns)[rows] > joined_ns.clip(max=_JOINING_NS)
        rows = np.flatnonzero(may_have)
        may_have[rows] = ~waited_for_ack(
            pdus.wire_start[rows],
            pdus.frame[rows],
            ended_ns[rows],
            began_ns[rows],
            feedback,
            counters,
        )
        # With blurred times, or without the ACKs, a short pause may be a wait for an ACK.
        is_unclear = (blur_ns > 0) | (counters.bare_acks == 0)
        least_ns = np.where(is_unclear, blur_ns + counters.round_trip_ns, 0)
        is_hidden = (unseen_bytes > 0) | (pdus.found_by > FoundBy.START)
        has = may_have & ~is_hidden & (began_ns - ended_ns > least_ns[stream_id])

        def latest(paused: Array, earlier_ns: Array) -> Array:
            since_ns = began_ns.copy()
            since_ns[first] = np.where(paused[first], began_ns[first], earlier_ns[own])
            since_ns = since_ns[latest_row(paused | changes(stream_id))]
            earlier_ns[own] = since_ns[last]
            return since_ns

        pdus.paused_ns, pdus.busy_ns = latest(has, self._paused_ns), latest(may_have, self._busy_ns)
        pdus.pause_ns = (began_ns - ended_ns) * has
        self._last_ns[own], self._spacing_ns[own] = pdus.due_ns[last], spacing_ns[last]

    def _add_heard(self, pdus: TimedPdus, feedback: Feedback) -> None:
        """Fill in, from the ACKs, when the receiver had each PDU that calls for an answer."""
        opcode, counters = pdus.opcode, self._counters
        rows = np.flatnonzero(~pdus.from_target | (opcode == h.R2T) | (opcode == h.NOP_IN))
        end, ready_ns = pdus.wire_end[rows], pdus.ready_ns[rows]
        stream_id = stream_id_of(end)
        short, is_short, reaching, acked = feedback.around(end)

        # An ACK short of the PDU left before the PDU arrived. In a capture at the receiver, a PDU
        # has arrived when it is seen, and no such ACK follows it by long.
        was_queued = is_short & (short.time_ns - ready_ns >= ACK_TIMER_NS)
        is_there = counters.is_at_receiver[stream_id] & ~was_queued
        travelling_ns = np.where(
            is_short & ~is_there, np.maximum(ready_ns, short.time_ns), ready_ns
        )
        heard_ns = np.maximum(travelling_ns, ready_ns + counters.trip_ns[stream_id])
        # An undelayed ACK for the PDU's very last segment shows when the PDU arrived.
        taken = reaching.position - np.where(is_short, short.position, pdus.wire_start[rows])
        several = taken > counters.largest_segment[stream_id].clip(min=LARGE_BYTES)
        quick = (taken <= end - pdus.wire_start[rows]) & (
            reaching.time_ns - heard_ns < ACK_TIMER_NS
        )
        prompt = acked & (reaching.bare > 0) & (reaching.position == end) & (several | quick)
        prompt &= ~is_there
        delay_ns = np.where(acked & ~is_there, reaching.time_ns - ready_ns, NEVER)
        trip_ns = self._trips.at(stream_id, ready_ns, delay_ns, prompt, counters.trip_ns[stream_id])
        heard_ns = np.maximum(heard_ns, ready_ns + trip_ns)
        pdus.round_trip_ns[rows] = trip_ns + counters.trip_ns[peer_of(stream_id)]
        # Without the bare ACKs, nothing shows how long a run of segments spent in a queue.
        is_hidden = acked & several & ~is_there & (counters.bare_acks[stream_id] == 0)
        is_hidden &= reaching.time_ns - heard_ns >= _NOTABLE_QUEUE_NS
        heard_ns = np.where(
            prompt | is_hidden | acked & (reaching.time_ns < heard_ns), reaching.time_ns, heard_ns
        )

        certain = (prompt | is_there | counters.knows_trip[stream_id]) & ~is_hidden
        pdus.travelling_ns[rows] = np.where(certain, heard_ns, travelling_ns)
        pdus.heard_ns[rows], pdus.acked[rows] = heard_ns, acked
        pdus.acked_ns[rows] = np.where(acked, reaching.time_ns, NEVER)


def _extremes(arrivals: SeenArrivals) -> tuple[Array, Array]:
    """For each arrival, return the rows of two others.

    The first is the latest to arrive of it and those before it. The second is the earliest to be
    captured of it and those after it.
    """
    rows, order, seen = np.arange(len(arrivals)), arrivals.order, arrivals.seen_order
    latest = running_max(np.where(order == running_max(order), rows, 0))
    earliest = min_from_here(np.where(seen == min_from_here(seen), rows, len(rows)))
    return latest, earliest
