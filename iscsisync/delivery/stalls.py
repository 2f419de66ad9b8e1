"""Why a stream fell silent. docs/forensics.md says what each cause rests on."""

from enum import IntEnum

import numpy as np

from iscsisync.base.columns import ALWAYS, Array, Table, changes, lookup, previous, running_max
from iscsisync.delivery.arrivals import PROBE_NS, TIMEOUT_NS
from iscsisync.delivery.feedback import Feedback
from iscsisync.tcp.counters import Counters
from iscsisync.tcp.history import Copies
from iscsisync.tcp.positions import connection_of, on_clock, peer_of, position_in, slot_of

_LEAST_SILENCE_NS = 10**6
ACK_TIMER_NS = 30 * 10**6  # below the least delay of an ACK that waits for its timer
_PROMPT_NS = 500_000  # a sender that was waiting for an ACK goes on within this long
_FIRST_TIMEOUT_NS = 320 * 10**6  # above the least retransmission timeout of any common system


class Cause(IntEnum):
    LOSS = 0
    WINDOW = 1  # the receiver had shut it
    DELAYED_ACK = 2
    # A stream with nothing to send is silent too, so these two matter only inside a PDU.
    SENDER = 3  # its IP IDs show that it sent nothing
    UNKNOWN = 4


class Timer(IntEnum):
    """What ended a silence."""

    NONE = 0
    PROBE = 1
    TIMEOUT = 2
    UNSEEN = 3  # a segment that looks new, but follows IP IDs that never came


class Stalls(Table):
    """Silences that were long or had a cause. One with no frame never ended."""

    position: Array  # of the segment that ended it
    frame: Array
    start_ns: Array
    end_ns: Array
    cause: Array
    timer: Array


class _Silences(Copies):
    """The segments that each ended one."""

    since_frame: Array
    since_ns: Array
    reach: Array  # how far the data before it had got
    skipped: Array  # IP IDs

    @property
    def length_ns(self) -> Array:
        return np.asarray(self.time_ns - self.since_ns)


def find_stalls(copies: Copies, wanted: Array, feedback: Feedback, counters: Counters) -> Stalls:
    """Return the stalls that the `wanted` copies ended. There must be no capture duplicates."""
    silences, rows = _silences(copies, feedback, counters)
    if not len(silences):
        return Stalls.empty()
    slot, length_ns = slot_of(silences.start), silences.length_ns
    round_trip_ns = counters.trip_ns[slot] + counters.trip_ns[peer_of(slot)]
    shut = feedback.shut_between(silences.start, silences.since_frame, silences.frame)
    timer = _timers(silences, feedback, counters.counts_ids[slot], round_trip_ns)
    timer[shut] = Timer.NONE
    peer_resent_ns = _peer_resent(silences, timer == Timer.TIMEOUT)
    ack_ns = _awaited_ack(silences, feedback, counters)

    lost = (silences.behind > 0) | (timer == Timer.UNSEEN)
    long = length_ns >= TIMEOUT_NS + 2 * round_trip_ns
    sent_nothing = long & counters.counts_ids[slot] & (silences.skipped == 0)
    tests = [shut, lost, peer_resent_ns > 0, ack_ns > 0, sent_nothing, long]
    causes = [Cause.WINDOW, Cause.LOSS, Cause.LOSS, Cause.DELAYED_ACK, Cause.SENDER, Cause.UNKNOWN]
    cause = np.select(tests, causes, -1)
    end_ns = silences.time_ns
    end_ns = np.select(tests[:4], [end_ns, end_ns, peer_resent_ns, ack_ns], end_ns)
    stalls = Stalls(silences.start, silences.frame, silences.since_ns, end_ns, cause, timer)
    return stalls[(cause >= 0) & wanted[rows]]


def _silences(copies: Copies, feedback: Feedback, counters: Counters) -> tuple[_Silences, Array]:
    slot = slot_of(copies.start)
    first = np.flatnonzero(changes(slot))
    since_ns = previous(copies.time_ns, 0)
    since_ns[first] = counters.last_sent_ns[slot[first]]
    rows = np.flatnonzero(copies.time_ns - since_ns >= _LEAST_SILENCE_NS)
    rows = rows[since_ns[rows] > 0]
    # Short ones have no cause on a connection with no loss and no shut window.
    connection, is_odd = connection_of(slot[rows]), np.zeros(len(counters), bool)
    is_odd[connection[copies.behind[rows] > 0]] = True
    is_odd[connection_of(feedback.shut_slots())] = True
    long = copies.time_ns[rows] - since_ns[rows] >= ACK_TIMER_NS - _PROMPT_NS
    rows = rows[long | is_odd[connection]]
    own = slot[rows]
    follows = lookup(slot, rows - 1, -1) == own
    ids_before = np.where(follows, copies.ids_skipped[rows - 1], counters.last_ids_skipped[own])
    reach = lookup(running_max(copies.end), rows - 1, ALWAYS) if len(rows) else rows
    silences = _Silences(
        **vars(copies[rows]),
        since_frame=np.where(follows, copies.frame[rows - 1], 0),
        since_ns=since_ns[rows],
        reach=np.maximum(reach, counters.settled[own]),
        skipped=copies.ids_skipped[rows] - ids_before,
    )
    return silences, rows


def _timers(
    silences: _Silences, feedback: Feedback, counts_ids: Array, round_trip_ns: Array
) -> Array:
    """Return what ended each silence. A timeout resends the first segment, a probe the last."""
    length_ns, resent = silences.length_ns, silences.behind > 0
    ack, there = feedback.last_before(silences.start, silences.frame)
    asked = there & (ack.insistent > 0) & (ack.frame > silences.since_frame)
    is_last = resent & (silences.end == silences.reach) & ~asked
    not_first = there & (ack.position < silences.start) & (silences.start - ack.position > 1)
    probe = is_last & (length_ns >= PROBE_NS) & ((length_ns < TIMEOUT_NS) | not_first)
    # Each try that never came took an ID, and doubled the wait.
    longest_ns = (_FIRST_TIMEOUT_NS + 2 * round_trip_ns) * (2.0 ** silences.skipped.clip(0, 9) - 1)
    unseen = counts_ids & (silences.start == silences.reach) & (length_ns <= longest_ns)
    timed_out = length_ns >= TIMEOUT_NS
    return np.select(
        [probe, resent & timed_out, unseen & timed_out], [Timer.PROBE, Timer.TIMEOUT, Timer.UNSEEN]
    )


def _peer_resent(silences: _Silences, timed_out: Array) -> Array:
    """Return when in each silence the peer last timed out, for want of our ACKs; or 0."""
    timeouts = silences[timed_out]
    peer = position_in(peer_of(slot_of(silences.start)))
    clock = on_clock(timeouts.start, timeouts.frame)
    row = np.searchsorted(clock, on_clock(peer, silences.frame)) - 1
    time_ns = lookup(timeouts.time_ns, row, 0)
    within = (slot_of(lookup(clock, row, -1)) == slot_of(peer)) & (time_ns > silences.since_ns)
    return np.where(within, np.minimum(time_ns, silences.time_ns), 0)


def _awaited_ack(silences: _Silences, feedback: Feedback, counters: Counters) -> Array:
    """Return when a delayed ACK came that the sender was plainly waiting for, or 0."""
    slot = slot_of(silences.start)
    ack, there = feedback.last_before(silences.start, silences.frame)
    delayed = ack.time_ns - silences.since_ns >= ACK_TIMER_NS + counters.trip_ns[slot]
    back_ns = counters.trip_ns[peer_of(slot)]
    prompt = np.abs(silences.time_ns - ack.time_ns - back_ns) <= _PROMPT_NS + back_ns // 16
    return np.where(
        there & (ack.bare > 0) & (ack.insistent == 0) & delayed & prompt, ack.time_ns, 0
    )
