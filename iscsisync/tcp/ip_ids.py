"""Follow each stream's IP identification, which shows packets that were sent and never seen."""

import numpy as np

from iscsisync.capture.decode.segments import Segments
from iscsisync.common.columns import Array, changes, following, previous
from iscsisync.tcp.counters import Counters, add_to
from iscsisync.tcp.offload import ETHERNET_MSS, TIMESTAMP_BYTES, full_bytes_of, segments_in

_MOST_SKIPPED = 4096


def count_skipped_ids(segments: Segments, stream_id: Array, counters: Counters) -> Array:
    """Return, for each segment, how many IP IDs its stream has skipped. Stream ID -1 is ignored."""
    first = np.flatnonzero(changes(stream_id))
    last, own = following(first, len(stream_id)) - 1, stream_id[first]
    step = segments.ip_id - previous(segments.ip_id, 0)
    before = counters.ip_id[own]
    step[first] = np.where(before > 0, segments.ip_id[first] - (before - 1), 1).astype(np.uint16)

    odd = np.flatnonzero(step != 1)
    odd = odd[stream_id[odd] >= 0]
    # An offloaded segment takes an ID for each piece.
    mss, size = counters.mss[stream_id[odd]], segments.length[odd - 1]
    mss = np.where(mss > TIMESTAMP_BYTES, mss, ETHERNET_MSS)
    extra = step[odd] - segments_in(size, full_bytes_of(mss, segments.tsval[odd - 1]))
    # A mirror's duplicate has the same ID. A stream whose IDs are all 0 has no counter.
    add_to(counters.odd_id_steps, stream_id[odd[(extra > 0) | (segments.ip_id[odd] == 0)]])
    skipped = np.zeros(len(stream_id), np.int32)
    skipped[odd] = np.where(extra < _MOST_SKIPPED, extra.clip(min=0), 0)

    total = np.cumsum(skipped, dtype=np.int32)
    base = counters.ids_skipped[own] - total[first] + skipped[first]
    total += np.repeat(base.astype(np.int32), last - first + 1)
    first, last, own = first[own >= 0], last[own >= 0], own[own >= 0]
    counters.ids_skipped[own] = total[last]
    counters.ip_id[own] = segments.ip_id[last].astype(np.int64) + 1
    add_to(counters.id_steps, own, last - first + 1)
    return total
