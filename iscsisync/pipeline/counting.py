"""Count a stream's PDUs and bytes. A view of a period counts the same rows, less those outside."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from iscsisync.common.columns import Array, changes
from iscsisync.common.trace import Arrivals
from iscsisync.iscsi.framing.log import DigestCheck, Pdus
from iscsisync.pipeline.records import PduCounts
from iscsisync.tcp.positions import offset_of, position_in, slot_of


def count_pdus(
    counts: defaultdict[int, PduCounts], pdus: Pdus, known: Pdus, arrivals: Arrivals
) -> None:
    """Add some PDUs and arrivals to their slots' counts. `known` has all PDUs that frame bytes."""
    for one, total in _sums(slot_of(known.start), arrivals.bytes_between(known.start, known.end)):
        counts[one].framed_bytes += total
    for one, total in _sums(slot_of(arrivals.start), arrivals.end - arrivals.start):
        counts[one].present_bytes += total
    slot = slot_of(pdus.start)
    unchecked = (pdus.header_digest == DigestCheck.UNCHECKED) | (
        pdus.data_digest == DigestCheck.UNCHECKED
    )
    for one, total in _sums(slot, pdus.unseen > 0):
        counts[one].partial_headers += total
    for one, total in _sums(slot, unchecked):
        counts[one].unchecked_digests += total
    for one, opcode, total in _histogram(slot, pdus.opcode):
        counts[one].opcodes[opcode] += total
    for one, way, total in _histogram(slot, pdus.found_by):
        counts[one].found_by[way] += total


def _sums(keys: Array, values: Array) -> Iterator[tuple[int, int]]:
    """Yield each of the ascending keys with the sum of its values, unless that is 0."""
    first = np.flatnonzero(changes(keys))
    sums = np.add.reduceat(values.astype(np.int64), first)
    return zip(keys[first][sums > 0].tolist(), sums[sums > 0].tolist(), strict=True)


def _histogram(slots: Array, values: Array) -> Iterator[tuple[int, int, int]]:
    """Yield each slot and value that occur together, and how often."""
    keys = np.sort(position_in(slots, values))
    for key, total in _sums(keys, np.ones(len(keys), np.int64)):
        yield slot_of(key), offset_of(key), total
