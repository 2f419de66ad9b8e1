"""Check one stream's real markers and urgent pointers against its length chain.

The chain always wins. A marker or pointer that disagrees is counted, and announces nothing.
"""

import numpy as np

from iscsisync.common.columns import NEVER, Array, distinct, lookup
from iscsisync.common.trace import Announcements, Arrivals
from iscsisync.iscsi import header as h
from iscsisync.iscsi.framing.log import Pdus
from iscsisync.iscsi.markers import MarkerGrid
from iscsisync.pipeline.records import UrgentCounts


def false_marker_copies(copies: list[tuple[int, int]], grid: MarkerGrid, pdus: Pdus) -> Array:
    """Return the wire positions of those copies of a pointer that miss the next PDU start."""
    wire, pointer = np.array(copies, np.int64).reshape(-1, 2).T
    at = grid.to_plain(wire)
    row = np.searchsorted(pdus.start, at)
    end_before = lookup(pdus.end, row - 1, 0)
    due = np.where(lookup(pdus.start, row, 0) == at, at, end_before)
    return np.asarray(wire[(due >= at) & (at + pointer != due)])


def marker_arrivals(grid: MarkerGrid, arrivals: Arrivals, false_copies: Array) -> Announcements:
    """Return when each marker could be used, which is once either copy is whole.

    The positions of `arrivals` are those on the wire.
    """
    slots = grid.slots(int(arrivals.start[0]), int(arrivals.end[-1]))
    copies = np.add.outer(
        np.arange(slots.start, slots.stop, slots.step, dtype=np.int64), (0, 4)
    ).ravel()
    copies = copies[~np.isin(copies, false_copies)]
    return Announcements(grid.to_plain(copies), arrivals.order_of_last(copies, copies + 4))


def true_pointers(
    pointers: Announcements, pdus: Pdus, counts: UrgentCounts
) -> tuple[Announcements, Announcements]:
    """Return the urgent pointers that name a PDU start, moved onto it, and the false ones.

    PDUs start 4 bytes apart at least, so alignment tells the two conventions apart.
    """
    row = np.searchsorted(pdus.start, pointers.offset, "right") - 1
    past = pointers.offset - lookup(pdus.start, row, -NEVER)
    true = past <= 1
    false = ~true & (pointers.offset < lookup(pdus.end, row, 0))
    at_first, after_first = distinct(row[past == 0]), distinct(row[past == 1])
    counts.at_first_byte += len(at_first)
    counts.after_first_byte += len(after_first)
    counts.announced += len(distinct(row[true]))
    # The draft reads bit 0x80 of the byte pointed at: clear means the first, set the second.
    wrong = (
        at_first[pdus.fields["first"][at_first] >= h.FINAL],
        after_first[pdus.fields["flags"][after_first] < h.FINAL],
    )
    counts.misjudged += len(distinct(*wrong))
    false_rows = np.flatnonzero(false)[np.unique(pointers.offset[false], return_index=True)[1]]
    counts.false += len(false_rows)
    return Announcements(pdus.start[row[true]], pointers.order[true]), pointers[false_rows]
