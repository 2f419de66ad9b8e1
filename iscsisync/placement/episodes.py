"""Loss episodes: the stretches of a stream's arrivals in which ordinary TCP buffers anything.

An episode starts with the first segment that arrives behind a hole, and ends with the segment that
fills the last hole. No scheme buffers outside an episode, so the episodes add up to the totals.
"""

import numpy as np

from iscsisync.common.columns import Array, Table, changes, expand, groups, lookup
from iscsisync.placement.receiver import Placement, Receiver


class Episodes(Table):
    """One row per loss episode. The last three columns have one value per scheme."""

    first_order: Array
    last_order: Array
    frame: Array
    end_frame: Array
    time_ns: Array
    end_ns: Array
    late_segments: Array
    late_headers: Array  # PDUs with a header byte in a late segment
    buffered: Array
    peak: Array
    resync_frame: Array  # the first segment behind a hole with a direct byte, or 0


def episodes_of(receiver: Receiver, placements: list[Placement]) -> Episodes:
    """Return the episodes of a captured trace, given each scheme's placement."""
    arrivals, frames = receiver.trace.arrivals, receiver.trace.frames
    assert frames is not None
    starts, ends = receiver.episode_starts, receiver.episode_ends
    first_order, last_order = receiver.moments[starts], receiver.moments[ends]

    def episode_of(rows: Array) -> Array:
        """Return the episode of each of some arrivals, or -1 if it lies in none."""
        order = arrivals.order[rows]
        index = np.searchsorted(first_order, order, "right") - 1
        return np.where(order <= lookup(last_order, index, -1), index, -1)

    def count_distinct(rows: Array, keys: Array) -> Array:
        episode = episode_of(rows)
        episode = episode[groups(episode, keys)[0]]
        return np.bincount(episode[episode >= 0], minlength=len(starts))

    def resync_frames(placement: Placement) -> Array:
        rows = receiver.parts.arrival[~placement.is_buffered]
        rows = rows[np.argsort(arrivals.order[rows], kind="stable")]
        episode, found = episode_of(rows), np.zeros(len(starts), np.int64)
        is_first = changes(episode)
        found[episode[is_first]] = frames[rows[is_first]]
        return found

    late, pdus = receiver.late, receiver.trace.pdus
    first = np.searchsorted(pdus.body, arrivals.start[late], "right")
    owner, pdu = expand(first, np.maximum(first, np.searchsorted(pdus.start, arrivals.end[late])))
    is_framed = pdus.framed[pdu] > 0
    return Episodes(
        first_order=first_order,
        last_order=last_order,
        frame=frames[receiver.moment_rows[starts]],
        end_frame=frames[receiver.moment_rows[ends]],
        time_ns=receiver.moments_ns[starts],
        end_ns=receiver.moments_ns[ends],
        late_segments=count_distinct(late, frames[late]),
        late_headers=count_distinct(late[owner[is_framed]], pdu[is_framed]),
        buffered=np.stack([own.episode_bytes for own in placements], axis=1).astype(np.int64),
        peak=np.stack([own.episode_peaks for own in placements], axis=1),
        resync_frame=np.stack([resync_frames(own) for own in placements], axis=1),
    )
