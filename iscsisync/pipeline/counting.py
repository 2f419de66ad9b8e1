"""Count a stream's PDUs and bytes. A report on a period counts only the rows inside it."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from iscsisync.common.columns import Array, changes
from iscsisync.common.trace import Arrivals
from iscsisync.iscsi.framing.log import DigestCheck, Pdus
from iscsisync.pipeline.records import PduCounts
from iscsisync.tcp.positions import offset_of, position_in, stream_id_of


def count_pdus(
    counts: defaultdict[int, PduCounts], pdus: Pdus, known: Pdus, arrivals: Arrivals
) -> None:
    """Add PDUs and arrivals to their streams' counts. `known` also has PDUs outside the period."""
    for stream, total in _sums(
        stream_id_of(known.start), arrivals.bytes_between(known.start, known.end)
    ):
        counts[stream].framed_bytes += total
    for stream, total in _sums(stream_id_of(arrivals.start), arrivals.end - arrivals.start):
        counts[stream].present_bytes += total
    stream_id = stream_id_of(pdus.start)
    unchecked = (pdus.header_digest == DigestCheck.UNCHECKED) | (
        pdus.data_digest == DigestCheck.UNCHECKED
    )
    for stream, total in _sums(stream_id, pdus.unseen > 0):
        counts[stream].partial_headers += total
    for stream, total in _sums(stream_id, unchecked):
        counts[stream].unchecked_digests += total
    for stream, opcode, total in _histogram(stream_id, pdus.opcode):
        counts[stream].opcodes[opcode] += total
    for stream, way, total in _histogram(stream_id, pdus.found_by):
        counts[stream].found_by[way] += total


def _sums(keys: Array, values: Array) -> Iterator[tuple[int, int]]:
    """Yield each of the ascending keys with the sum of its values, unless that is 0."""
    first = np.flatnonzero(changes(keys))
    sums = np.add.reduceat(values.astype(np.int64), first)
    return zip(keys[first][sums > 0].tolist(), sums[sums > 0].tolist(), strict=True)


def _histogram(stream_ids: Array, values: Array) -> Iterator[tuple[int, int, int]]:
    """Yield each combination of stream ID and value, with how often it occurs."""
    keys = np.sort(position_in(stream_ids, values))
    for key, total in _sums(keys, np.ones(len(keys), np.int64)):
        yield stream_id_of(key), offset_of(key), total
