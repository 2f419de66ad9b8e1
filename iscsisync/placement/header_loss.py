"""The cost of one lost header: what each scheme buffers if one segment arrives last of all.

This is the accounting of `receiver`, solved for a single late segment, and a test compares the two.
Let the segment hold the bytes from a to b, and let j be the last PDU with a header byte in it.

- The body of j past b waits under every scheme, since its header is incomplete.
- The header of j past b waits too, unless j is located without the lost segment.
- `urgent` and `ideal` locate the next PDU at once. With `markers`, all waits up to the PDU that
  the first surviving marker points at.

All streams are handled together, as positions on one number line.
"""

import numpy as np

from iscsisync.common.columns import ALWAYS, NEVER, Array, Table, lookup

HEADER_LOSS_SCHEMES = ("markers", "urgent", "ideal")


class KnownPdus(Table):
    """PDUs in ascending order. There may be gaps between them."""

    start: Array
    body: Array  # where the header ends
    end: Array


class LostSegments(Table):
    """Segments that hold a header byte, each to be lost by itself."""

    start: Array
    end: Array
    last_pdu: Array  # the row of the last PDU with a header byte in the segment
    marker_before: Array  # the last marker that arrives before the segment, or ALWAYS
    marker_after: Array  # the first marker that arrives after the segment
    stream_end: Array


def header_loss_costs(pdus: KnownPdus, lost: LostSegments) -> tuple[Array, Array]:
    """Return the bytes buffered, with a column per scheme, and a mask of the known costs.

    A cost is not known if unframed bytes lie between the segment and the next usable marker.
    """
    last = lost.last_pdu
    start, body = pdus.start[last], np.minimum(pdus.body[last], lost.stream_end)
    end = np.minimum(pdus.end[last], lost.stream_end)
    header_rest = (body - lost.end).clip(min=0)
    ideal = end - lost.end - header_rest
    is_chained = lookup(pdus.body, last - 1, ALWAYS) <= lost.start
    is_marked = lost.marker_before > lookup(pdus.start, last - 1, NEVER)

    marker = np.where(lost.marker_before > start, lost.marker_before, lost.marker_after)
    marker = np.minimum(marker, lost.stream_end)
    blind = np.maximum(last, np.searchsorted(pdus.start, marker) - 1)  # the last PDU that waits
    resync = np.minimum(pdus.end[blind], lost.stream_end)
    sizes = np.cumsum(pdus.end - pdus.start)
    is_known = (resync >= marker) & (sizes[blind] - sizes[last] == pdus.end[blind] - pdus.end[last])

    markers = resync - lost.end - np.where(is_chained | is_marked, header_rest, 0)
    urgent = ideal + np.where(is_chained, 0, header_rest)
    return np.stack([markers, urgent, ideal], axis=1), is_known
