"""Find the silences of a stream, the periods in which it sent nothing, and facts about them."""

import numpy as np

from iscsisync.common.columns import ALWAYS, Array, changes, lookup, previous, running_max
from iscsisync.tcp.analysis.arrivals import LONGEST_ACK_DELAY_NS
from iscsisync.tcp.analysis.feedback import Feedback
from iscsisync.tcp.analysis.mtu import LARGE_BYTES
from iscsisync.tcp.counters import Counters
from iscsisync.tcp.history import Copies
from iscsisync.tcp.positions import peer_of, stream_id_of

ACK_TIMER_NS = 30 * 10**6  # less than any delayed-ACK timer
# A gap under the first value is scheduling noise. One over the second is a silence on any path.
_LEAST_SILENCE_NS, ALWAYS_A_SILENCE_NS = 200_000, 10**6
_FAR_NS = 2 * 10**6  # a sender this far away has many segments on their way at any time
_BACKOFF = 2.2  # a sender doubles its timeout, and its timer is coarse
_PROMPT_NS = 500_000  # a sender that was waiting for an ACK goes on within this long


class Silences(Copies):
    """One row per silence, holding the segment that ended it."""

    row: Array  # the segment's row among the copies
    since_frame: Array
    since_ns: Array
    reach: Array  # the highest position sent before the silence
    size_before: Array  # the size of the last segment before the silence
    end_before: Array  # the end of that segment, or 0
    skipped: Array  # IP IDs that were skipped during the silence

    @property
    def stream_id(self) -> Array:
        return stream_id_of(self.start)

    @property
    def length_ns(self) -> Array:
        return np.asarray(self.time_ns - self.since_ns)

    @property
    def is_mending(self) -> Array:
        """Return a mask of the retransmissions that continue where the previous one ended."""
        return np.asarray((self.behind > 0) & (self.start == self.end_before))


def find_silences(copies: Copies, counters: Counters) -> Silences:
    """Return the silences of a millisecond, or of half a round trip if that is less."""
    stream_id = stream_id_of(copies.start)
    first = np.flatnonzero(changes(stream_id))
    since_ns = previous(copies.time_ns, 0)
    since_ns[first] = counters.last_sent_ns[stream_id[first]]
    length_ns = copies.time_ns - since_ns
    rows = np.flatnonzero(length_ns >= _LEAST_SILENCE_NS)
    least_ns = np.minimum(counters.round_trip_ns[stream_id[rows]] // 2, ALWAYS_A_SILENCE_NS)
    rows = rows[(since_ns[rows] > 0) & (length_ns[rows] >= least_ns)]
    own = stream_id[rows]
    follows = lookup(stream_id, rows - 1, -1) == own
    ids_before = np.where(follows, copies.ids_skipped[rows - 1], counters.last_ids_skipped[own])
    reach = lookup(running_max(copies.end), rows - 1, ALWAYS) if len(rows) else rows
    return Silences(
        **vars(copies[rows]),
        row=rows,
        since_frame=np.where(follows, copies.frame[rows - 1], 0),
        since_ns=since_ns[rows],
        reach=np.maximum(reach, counters.final[own]),
        size_before=np.where(follows, copies.end[rows - 1] - copies.start[rows - 1], 0),
        end_before=np.where(follows, copies.end[rows - 1], 0),
        skipped=copies.ids_skipped[rows] - ids_before,
    )


def awaited_ack_ns(silences: Silences, feedback: Feedback, counters: Counters) -> Array:
    """Return the time of the delayed ACK that the sender was waiting for, or 0 if there is none.

    A sender that repairs a burst of losses may send one retransmission per ACK, and wait too.
    """
    stream_id = silences.stream_id
    awaited = np.where(silences.is_mending, silences.start, silences.reach)
    before, has_before, ack, there = feedback.around(awaited)
    # An ACK is delayed if it is the first for the last bytes sent, and the receiver held it back.
    is_first = ack.position == awaited
    is_late = ack.time_ns - silences.since_ns >= ACK_TIMER_NS + counters.trip_ns[stream_id]
    is_late &= ~has_before | (ack.time_ns - before.time_ns >= ACK_TIMER_NS)
    back_ns = counters.trip_ns[peer_of(stream_id)]
    is_prompt = _is_prompt(silences.time_ns, ack.time_ns, back_ns, counters.blur_ns(0)[stream_id])
    # Nagle's algorithm holds back only a small segment, and a full window only in mid-burst.
    is_held = (silences.end - silences.start < LARGE_BYTES) | (silences.size_before >= LARGE_BYTES)
    is_plain = there & (ack.bare > 0) & (ack.insistent == 0)
    was_awaited = is_plain & is_first & is_late & is_prompt & is_held
    return np.where(was_awaited, np.minimum(ack.time_ns, silences.time_ns), 0)


def got_through_ns(
    position: Array, since_ns: Array, sent_ns: Array, feedback: Feedback, counters: Counters
) -> tuple[Array, Array]:
    """For retransmissions after a timeout, return when the path worked again, and the ACK's time.

    The path worked when the retransmission was sent, unless that went unanswered too and an ACK
    came before the next try. The ACK's time is 0 if there was none.
    """
    _, _, ack, there = feedback.around(position + 1)
    late_ns = ack.time_ns - sent_ns - counters.round_trip_ns[stream_id_of(position)]
    was_in_vain = (late_ns > LONGEST_ACK_DELAY_NS) & (late_ns < _BACKOFF * (sent_ns - since_ns))
    was_in_vain &= counters.bare_acks[stream_id_of(position)] > 0  # else an answer is not seen
    return np.where(there & was_in_vain, ack.time_ns, sent_ns), np.where(there, ack.time_ns, 0)


def _is_prompt(sent_ns: Array, ack_ns: Array, back_ns: Array, blur_ns: Array | int = 0) -> Array:
    """Return a mask of the segments that left as soon as their sender had an ACK."""
    return np.asarray(np.abs(sent_ns - ack_ns - back_ns) <= _PROMPT_NS + back_ns // 16 + blur_ns)


def waited_for_ack(
    start: Array,
    frame: Array,
    since_ns: Array,
    until_ns: Array,
    feedback: Feedback,
    counters: Counters,
) -> Array:
    """Return a mask of the pauses that ended as soon as an ACK came."""
    back_ns = counters.trip_ns[peer_of(stream_id_of(start))]
    ack, there = feedback.last_before(start, frame)
    waited = there & (ack.bare > 0) & (ack.position < start) & (ack.time_ns > since_ns)
    waited &= _is_prompt(until_ns, ack.time_ns, back_ns)

    # Far from the sender, the ACK that frees it passes here before the last bytes do.
    rows = np.flatnonzero((back_ns >= _FAR_NS) & (2 * (until_ns - since_ns) >= back_ns))
    if len(rows):
        ack, there = feedback.last_by(start[rows], until_ns[rows] - back_ns[rows] + _PROMPT_NS)
        is_prompt = _is_prompt(until_ns[rows], ack.time_ns, back_ns[rows])
        waited[rows] |= there & (ack.bare > 0) & (ack.position <= start[rows]) & is_prompt
    return np.asarray(waited)


def had_no_room(
    silences: Silences, copies: Copies, feedback: Feedback, counters: Counters
) -> Array:
    """Return a mask of the silences in which the receiver's window was open, but full."""
    stream_id, round_trip_ns = silences.stream_id, counters.round_trip_ns[silences.stream_id]
    shift = counters.window_shift[stream_id] - 1
    # The sender acts on the ACKs that passed the capture point one trip earlier.
    middle_ns = silences.since_ns + silences.length_ns // 2
    ack, there = feedback.last_by(silences.start, middle_ns - counters.trip_ns[peer_of(stream_id)])
    edge = ack.position + (ack.window.astype(np.int64) << shift.clip(min=0))
    is_full = there & (shift >= 0) & (silences.start == silences.reach) & (silences.end > edge)
    # Where the bytes in flight stand in a queue, a larger window would only make that longer.
    oldest = np.searchsorted(running_max(copies.end), ack.position, "right")
    in_flight_ns = silences.since_ns - lookup(copies.time_ns, oldest, 0)
    is_unqueued = in_flight_ns + counters.blur_ns(0)[stream_id] <= round_trip_ns
    return np.asarray(is_full & is_unqueued & (2 * silences.length_ns >= round_trip_ns))
