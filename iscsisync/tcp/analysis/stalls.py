"""Find the cause of each stall of a stream. docs/forensics.md gives the evidence for each cause."""

from dataclasses import replace
from enum import IntEnum

import numpy as np

from iscsisync.capture.decode.signals import Pauses
from iscsisync.common.columns import ALWAYS, Array, Table, changes, latest_row, lookup
from iscsisync.tcp.analysis.arrivals import LONGEST_ACK_DELAY_NS, PROBE_NS, TIMEOUT_NS, SeenArrivals
from iscsisync.tcp.analysis.feedback import Feedback
from iscsisync.tcp.analysis.flow_control import was_paused
from iscsisync.tcp.analysis.losses import Lateness
from iscsisync.tcp.analysis.silences import (
    ACK_TIMER_NS,
    ALWAYS_A_SILENCE_NS,
    Silences,
    awaited_ack_ns,
    find_silences,
    got_through_ns,
    had_no_room,
)
from iscsisync.tcp.counters import Counters, add_to
from iscsisync.tcp.history import Copies
from iscsisync.tcp.positions import on_clock, peer_of, position_in, stream_id_of

# A first timeout comes after 200 to 300 ms on Linux, Windows and iPXE, after 400 ms on Solaris,
# and after 1 s where RFC 6298 is followed to the letter. Each timer fires a little late.
FIRST_TIMEOUTS_NS = (  # each timer's least setting, and the longest that it takes
    (200 * 10**6, 320 * 10**6),
    (400 * 10**6, 450 * 10**6),
    (1000 * 10**6, 1100 * 10**6),
)
_CLOCK_ERROR_NS = 5 * 10**6
_TRIES_IN_AN_OUTAGE = 4  # a segment and three retransmissions, at 0.2, 0.6 and 1.4 s
_MOST_DOUBLINGS = 9  # after which every system has given up


class Cause(IntEnum):
    LOSS = 0
    SHUT_WINDOW = 1
    SMALL_WINDOW = 2
    DELAYED_ACK = 3
    HIDDEN = 4  # the capture lacks what was sent meanwhile
    # These three are hints, and count only while a command waits on the stream.
    REPEATED_LOSS = 5  # the IP IDs show that a lost segment's retransmissions were lost too
    UNSEEN_LOSS = 6  # the stream's IP IDs show transmissions that never arrived
    PAUSE_FRAMES = 7
    # A stream with nothing to send is silent too, so the causes below count only inside a PDU.
    SENDER = 8  # IP IDs, or a capture at the sender, show that the sender sent nothing
    LIKE_A_TIMEOUT = 9
    UNKNOWN = 10


class Timer(IntEnum):
    """The timer that ended a silence."""

    NONE = 0
    PROBE = 1
    TIMEOUT = 2
    DELAYED_ACK = 3  # the receiver's timer, whose ACK let the sender retransmit


class Stalls(Table):
    """Silences that were long or had a known cause. A stall whose frame is 0 never ended."""

    position: Array  # the position of the segment that ended the stall
    frame: Array
    start_ns: Array
    end_ns: Array
    cause: Array
    timer: Array


class StallDetector:
    """Finds the stalls among some copies. There must be no capture duplicates."""

    def __init__(
        self, feedback: Feedback, counters: Counters, pauses: Pauses, tick_ns: int
    ) -> None:
        self._feedback, self._counters, self._pauses = feedback, counters, pauses
        self._tick_ns = tick_ns

    def find(
        self, copies: Copies, wanted: Array, arrivals: SeenArrivals, lateness: Array
    ) -> Stalls:
        """Return the stalls that the `wanted` copies ended. `lateness` is by arrival."""
        feedback, counters = self._feedback, self._counters
        silences = find_silences(copies, counters)
        if not len(silences):
            return Stalls.empty()
        stream_id, is_wanted = silences.stream_id, wanted[silences.row]
        round_trip_ns = counters.round_trip_ns[stream_id]
        length_ns = silences.length_ns - self._tick_ns
        shut = feedback.shut_between(silences.start, silences.since_frame, silences.frame)
        ack_ns = awaited_ack_ns(silences, feedback, counters)
        timer = np.select(
            [shut, silences.is_mending & (ack_ns > 0)],
            [Timer.NONE, Timer.DELAYED_ACK],
            _timers(silences, length_ns, feedback),
        )
        peer_resent_ns, peer_acked_ns = _peer_resent(
            silences, timer == Timer.TIMEOUT, feedback, counters
        )

        # A needless retransmission, as most loss probes are, delayed nothing.
        is_needed = (
            lookup(lateness, np.searchsorted(arrivals.end, silences.start, "right"), 0)
            == Lateness.LOST
        )
        is_needed &= silences.length_ns >= ALWAYS_A_SILENCE_NS
        is_resent = (silences.behind > 0) & (is_needed | (timer == Timer.TIMEOUT))
        is_hidden = (silences.start > silences.reach) & (
            arrivals.order_at(silences.reach) == ALWAYS
        )
        add_to(counters.hidden_silences, stream_id[is_hidden & is_wanted])
        is_next = silences.start == silences.reach
        is_long = length_ns >= TIMEOUT_NS + 2 * round_trip_ns
        is_like_timeout = np.zeros(len(silences), bool)
        for least_ns, most_ns in FIRST_TIMEOUTS_NS:
            is_like_timeout |= (length_ns >= least_ns - _CLOCK_ERROR_NS) & (
                length_ns <= most_ns + 2 * round_trip_ns
            )
        # After a zero window, the sender's persist timer has the same length as a timeout.
        is_like_timeout &= ~np.isin(stream_id, feedback.shut_stream_ids())
        # Where a capture at the sender shows all its bytes acknowledged, nothing held it back.
        _, _, ack, is_acked = feedback.around(silences.reach)
        was_free = is_acked & (2 * (silences.time_ns - ack.time_ns) > length_ns) & is_next
        was_free &= counters.is_at_receiver[peer_of(stream_id)] & ~is_like_timeout
        sent_nothing = was_free | counters.counts_ids[stream_id] & (silences.skipped == 0)
        sent_nothing &= counters.acked[stream_id] > 0  # without ACKs a zero window is not seen
        # The first of these that applies is the cause.
        causes = {
            Cause.SHUT_WINDOW: shut,
            Cause.REPEATED_LOSS: is_resent
            & is_next
            & counters.counts_ids[stream_id]
            & (silences.skipped >= _TRIES_IN_AN_OUTAGE),
            Cause.LOSS: is_resent | (peer_resent_ns > 0),
            Cause.HIDDEN: is_hidden,
            Cause.UNSEEN_LOSS: self._shows_tries(silences, length_ns, is_wanted),
            Cause.PAUSE_FRAMES: was_paused(silences, copies, self._pauses),
            Cause.DELAYED_ACK: ack_ns > 0,
            Cause.SMALL_WINDOW: had_no_room(silences, copies, feedback, counters),
            Cause.SENDER: is_long & sent_nothing,
            Cause.LIKE_A_TIMEOUT: is_next & is_long & is_like_timeout,
            Cause.UNKNOWN: is_long | (timer != Timer.NONE),
        }
        cause = np.select(list(causes.values()), list(causes), -1)
        end_ns = np.select(
            [(cause == Cause.LOSS) & ~is_resent, cause == Cause.DELAYED_ACK],
            [peer_resent_ns, ack_ns],
            silences.time_ns,
        )
        stalls = Stalls(silences.start, silences.frame, silences.since_ns, end_ns, cause, timer)
        # If the peer's last retransmission is long unanswered, the capture lacks some packets.
        is_unanswered = (cause == Cause.LOSS) & (peer_acked_ns - end_ns > LONGEST_ACK_DELAY_NS)
        unseen = replace(stalls, start_ns=end_ns, end_ns=peer_acked_ns)[is_unanswered & is_wanted]
        unseen.cause[:], unseen.timer[:] = Cause.HIDDEN, Timer.NONE
        return Stalls.concat([stalls[(cause >= 0) & is_wanted], unseen])

    def _shows_tries(self, silences: Silences, length_ns: Array, is_wanted: Array) -> Array:
        """Return a mask of the silences in which the IP IDs show transmissions that never arrived.

        This needs a stream with its own ID counter, which stood still over earlier pauses (RFC
        6864), and a capture that is not known to miss packets.
        """
        counters, stream_id, skipped = self._counters, silences.stream_id, silences.skipped
        is_pause = (silences.start == silences.reach) & (length_ns >= ACK_TIMER_NS)
        is_quiet = is_pause & (skipped == 0)
        # Each lost transmission took an ID and doubled the timeout. One more is for a loss probe.
        is_noisy = is_pause & (skipped > 1 + np.log2(1 + length_ns.clip(min=0) / TIMEOUT_NS))
        first = latest_row(changes(stream_id))

        def so_far(column: Array, amounts: Array) -> Array:
            before = np.cumsum(amounts) - amounts
            total = column[stream_id] + before - before[first]
            add_to(column, stream_id[is_wanted], amounts[is_wanted].astype(np.int64))
            return np.asarray(total)

        is_own = so_far(counters.quiet_ns, np.where(is_quiet, length_ns, 0)) >= TIMEOUT_NS
        is_own &= so_far(counters.quiet_pauses, is_quiet) > so_far(counters.noisy_pauses, is_noisy)
        is_own &= counters.counts_ids[stream_id] & (counters.hidden_silences[stream_id] == 0)
        is_own &= counters.bare_acks[peer_of(stream_id)] + counters.bare_acks[stream_id] > 0
        first_ns = FIRST_TIMEOUTS_NS[-1][1] + 2 * counters.round_trip_ns[stream_id]
        longest_ns = first_ns * (2.0 ** skipped.clip(0, _MOST_DOUBLINGS) - 1)
        # A host with a zero window still sends ACKs, and they take IP IDs too.
        peer = position_in(peer_of(stream_id))
        is_own &= ~self._feedback.shut_between(peer, silences.since_frame, silences.frame)
        # The sender may have had nothing to send until it last took something from its peer.
        taken, there = self._feedback.last_before(peer, silences.frame)
        since_ns = silences.time_ns - taken.time_ns
        could_time_out = there & (since_ns >= TIMEOUT_NS)
        waited_ns = np.where(could_time_out, np.minimum(length_ns, since_ns), length_ns)
        return np.asarray(is_own & is_pause & (length_ns >= TIMEOUT_NS) & (waited_ns <= longest_ns))


def _timers(silences: Silences, length_ns: Array, feedback: Feedback) -> Array:
    """Return the timer that ended each silence, judged by which segment was sent again."""
    resent = silences.behind > 0
    ack, there = feedback.last_before(silences.start, silences.frame)
    asked = there & (ack.insistent > 0) & (ack.frame > silences.since_frame)
    is_last = resent & (silences.end == silences.reach) & ~asked
    not_first = there & (ack.position < silences.start) & (silences.start - ack.position > 1)
    probe = is_last & (length_ns >= PROBE_NS) & ((length_ns < TIMEOUT_NS) | not_first)
    return np.select([probe, resent & (length_ns >= TIMEOUT_NS)], [Timer.PROBE, Timer.TIMEOUT])


def _peer_resent(
    silences: Silences, timed_out: Array, feedback: Feedback, counters: Counters
) -> tuple[Array, Array]:
    """Return when in each silence the peer last retransmitted and when it got its ACK, or 0."""
    timeouts = silences[timed_out]
    peer = position_in(peer_of(silences.stream_id))
    clock = on_clock(timeouts.start, timeouts.frame)
    row = np.searchsorted(clock, on_clock(peer, silences.frame)) - 1
    time_ns = lookup(timeouts.time_ns, row, 0)
    within = (stream_id_of(lookup(clock, row, -1)) == stream_id_of(peer)) & (
        time_ns > silences.since_ns
    )
    columns = got_through_ns(
        timeouts.start, timeouts.since_ns, timeouts.time_ns, feedback, counters
    )
    resent_ns, acked_ns = (
        np.where(within, np.minimum(lookup(column, row, 0), silences.time_ns), 0)
        for column in columns
    )
    return resent_ns, acked_ns
