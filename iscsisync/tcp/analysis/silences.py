"""Find where a stream fell silent, and what is known of each such time."""

import numpy as np

from iscsisync.common.columns import ALWAYS, Array, changes, lookup, previous, running_max
from iscsisync.tcp.analysis.arrivals import LONGEST_ACK_DELAY_NS
from iscsisync.tcp.analysis.feedback import Feedback
from iscsisync.tcp.analysis.mtu import LARGE_BYTES
from iscsisync.tcp.counters import Counters
from iscsisync.tcp.history import Copies
from iscsisync.tcp.positions import peer_of, stream_id_of

ACK_TIMER_NS = 30 * 10**6  # below the least delay of an ACK that waits for its timer
# A shorter gap is only the scheduler's doing; a longer one is a silence on any path.
_LEAST_SILENCE_NS, ALWAYS_A_SILENCE_NS = 200_000, 10**6
_FAR_NS = 2 * 10**6  # a sender this far away has many segments on their way at any time
_BACKOFF = 2.2  # a sender doubles its timeout, and its timer is coarse
_PROMPT_NS = 500_000  # a sender that was waiting for an ACK goes on within this long


class Silences(Copies):
    """The segments that each ended one."""

    row: Array  # among the copies
    since_frame: Array
    since_ns: Array
    reach: Array  # how far the data before it had got
    size_before: Array  # of the segment that began it
    end_before: Array  # of the same, or 0
    skipped: Array  # IP IDs

    @property
    def stream_id(self) -> Array:
        return stream_id_of(self.start)

    @property
    def length_ns(self) -> Array:
        return np.asarray(self.time_ns - self.since_ns)

    @property
    def is_mending(self) -> Array:
        """Return a mask of the repeats that go on where the repeat before them ended."""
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
    """Return when a delayed ACK came that the sender was plainly waiting for, or 0.

    A sender that mends a burst of losses may send one repeat for each ACK, and waits likewise.
    """
    stream_id = silences.stream_id
    awaited = np.where(silences.is_mending, silences.start, silences.reach)
    before, has_before, ack, there = feedback.around(awaited)
    # An ACK is late if it is the first for the last bytes sent, and the receiver sat on them.
    is_first = ack.position == awaited
    is_late = ack.time_ns - silences.since_ns >= ACK_TIMER_NS + counters.trip_ns[stream_id]
    is_late &= ~has_before | (ack.time_ns - before.time_ns >= ACK_TIMER_NS)
    back_ns = counters.trip_ns[peer_of(stream_id)]
    is_prompt = _is_prompt(silences.time_ns, ack.time_ns, back_ns, counters.blur_ns(0)[stream_id])
    # Nagle's rule holds back only a small segment, and a full window only in mid-burst.
    is_held = (silences.end - silences.start < LARGE_BYTES) | (silences.size_before >= LARGE_BYTES)
    is_plain = there & (ack.bare > 0) & (ack.insistent == 0)
    was_awaited = is_plain & is_first & is_late & is_prompt & is_held
    return np.where(was_awaited, np.minimum(ack.time_ns, silences.time_ns), 0)


def got_through_ns(
    position: Array, since_ns: Array, sent_ns: Array, feedback: Feedback, counters: Counters
) -> tuple[Array, Array]:
    """Return, for repeats after a timeout, when the path worked again and when the ACK came, or 0.

    It worked when the repeat was sent, unless that too went unanswered, and an ACK came before the
    next try.
    """
    _, _, ack, there = feedback.around(position + 1)
    late_ns = ack.time_ns - sent_ns - counters.round_trip_ns[stream_id_of(position)]
    was_in_vain = (late_ns > LONGEST_ACK_DELAY_NS) & (late_ns < _BACKOFF * (sent_ns - since_ns))
    was_in_vain &= counters.bare_acks[stream_id_of(position)] > 0  # else an answer would not show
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
    """Return a mask of the pauses that an ACK ended at once: the sender was only held back."""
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
    # The sender acts on the ACKs that passed here one trip ago.
    middle_ns = silences.since_ns + silences.length_ns // 2
    ack, there = feedback.last_by(silences.start, middle_ns - counters.trip_ns[peer_of(stream_id)])
    edge = ack.position + (ack.window.astype(np.int64) << shift.clip(min=0))
    is_full = there & (shift >= 0) & (silences.start == silences.reach) & (silences.end > edge)
    # Where the bytes in flight stand in a queue, a larger window would only make that longer.
    oldest = np.searchsorted(running_max(copies.end), ack.position, "right")
    in_flight_ns = silences.since_ns - lookup(copies.time_ns, oldest, 0)
    is_unqueued = in_flight_ns + counters.blur_ns(0)[stream_id] <= round_trip_ns
    return np.asarray(is_full & is_unqueued & (2 * silences.length_ns >= round_trip_ns))
