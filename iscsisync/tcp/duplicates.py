"""Tell a packet that was recorded twice from one that was sent twice."""

import numpy as np

from iscsisync.base.columns import Array, changes, previous, running_max
from iscsisync.tcp.feedback import Feedback
from iscsisync.tcp.positions import slot_of
from iscsisync.tcp.sightings import Copies

_QUEUE_NS = 10**9  # the longest that a packet is taken to wait between two capture points
_TIMER_NS = 10**8  # a sender that was not asked does not repeat itself sooner, to the letter


def find_duplicates(copies: Copies, feedback: Feedback, segments_by_slot: Array) -> Array:
    """A mask of the capture duplicates among `copies`.

    A retransmission nearly always differs from the original in its IP identification, timestamp or
    ACK. Over IPv6, within one tick of the timestamp clock, it may not; but then it takes the same
    path as the original, and either the receiver has asked for it in between, or it is one of few.
    """
    order = np.lexsort((copies.frame, copies.ident, copies.ack, copies.end, copies.start))
    copies = copies[order]
    twin = ~changes(copies.start, copies.end, copies.ack, copies.ident)
    rows = np.arange(len(copies))
    elsewhere = copies.hop != copies.hop[running_max(np.where(twin, 0, rows))]
    before = previous(running_max(np.where(elsewhere, 0, rows)), 0)  # the last at the first's hop
    wait_ns = np.abs(copies.time_ns - copies.time_ns[before])

    acked, insistent = feedback.last_between(copies.start, copies.frame[before], copies.frame)
    unasked = ~(insistent & (acked < copies.end)) & (wait_ns < _TIMER_NS)
    slot = slot_of(copies.start)
    habitual = 4 * np.bincount(slot, twin)[slot] > segments_by_slot[slot]
    numbered = copies.ident >> 32 != 0
    same = elsewhere | (habitual & numbered) | (unasked & (habitual | numbered))
    duplicate = np.empty(len(copies), bool)
    duplicate[order] = twin & (wait_ns < _QUEUE_NS) & same
    return duplicate
