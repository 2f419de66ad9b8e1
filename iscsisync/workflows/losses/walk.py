"""Explain one loss episode segment by segment, so that each figure can be checked by hand."""

from dataclasses import dataclass

import numpy as np

from iscsisync.capture.merge import Origins
from iscsisync.common.columns import Array, changes, distinct, each, following, lookup, previous
from iscsisync.common.trace import Trace
from iscsisync.iscsi.markers import first_marker
from iscsisync.placement.receiver import Receiver
from iscsisync.placement.schemes import SCHEMES
from iscsisync.workflows.losses.log import Episode, EpisodeLog, LoggedEpisodes, SchemeChoice

ByteRange = tuple[int, int]


@dataclass(frozen=True)
class PduPlace:
    offset: int
    header_end: int
    end: int


@dataclass(frozen=True)
class Pointer:
    """A marker or an urgent pointer."""

    offset: int
    points_at: int | None  # None if no later PDU is known


@dataclass(frozen=True)
class SegmentFigures:
    direct_bytes: int
    buffered_bytes: int  # of this segment
    held_bytes: int  # in the buffer after this segment


@dataclass(frozen=True)
class WalkedSegment:
    """One arrival of an episode. Field names are the JSON keys of docs/json.md."""

    frame: int
    time: float
    offset: int
    length: int  # without any bytes that had arrived before
    late: bool
    headers: list[PduPlace]  # the PDUs with a header byte in this segment
    markers: list[Pointer]
    urgent_pointers: list[int]  # the PDU starts that real urgent pointers named
    schemes: dict[str, SegmentFigures]


@dataclass(frozen=True)
class Walk:
    episode: Episode
    segments: list[WalkedSegment]  # in the order of arrival
    pdus: list[PduPlace]  # all that the episode touches
    buffered: dict[str, list[ByteRange]]  # by scheme
    marker_interval: int | None  # of the markers that are assumed; None if they are on the wire


def walk(
    log: EpisodeLog,
    episodes: LoggedEpisodes,
    row: int,
    choice: SchemeChoice,
    names: list[str],
    origins: Origins,
) -> Walk:
    """Explain one row of the table of episodes. The log must have kept its trace."""
    trace, interval = log.trace_of(episodes, row), choice.settings.marker_interval
    receiver, arrivals = Receiver(trace), trace.arrivals
    assert trace.frames is not None
    is_inside = (episodes.first_order[row] <= arrivals.order) & (
        arrivals.order <= episodes.last_order[row]
    )
    rows = np.flatnonzero(is_inside)
    rows = rows[np.argsort(arrivals.order[rows], kind="stable")]
    parts = receiver.parts
    buffered, levels, ranges = {}, {}, {}
    for name in names:
        placement = receiver.place(SCHEMES[name], choice.settings)
        waited = parts[placement.is_buffered & is_inside[parts.arrival]]
        buffered[name] = np.bincount(waited.arrival, waited.end - waited.start, len(arrivals))
        levels[name], ranges[name] = placement.levels, _joined(waited.start, waited.end)

    segments, is_late = [], np.isin(np.arange(len(arrivals)), receiver.late)
    # A segment that overlaps an earlier one may bring several ranges of new bytes.
    for own in np.split(
        rows, np.flatnonzero(changes(arrivals.order[rows], trace.frames[rows]))[1:]
    ):
        order, new = int(arrivals.order[own[0]]), list(each(arrivals.start[own], arrivals.end[own]))
        moment = int(np.searchsorted(receiver.moments, order, "right")) - 1
        pdus = dict.fromkeys(pdu for start, end in new for pdu in _pdus_between(trace, start, end))
        framed = sum(
            max(0, min(end, pdu.end) - max(start, pdu.offset)) for start, end in new for pdu in pdus
        )
        figures = {}
        for name in names:
            size = int(buffered[name][own].sum())
            figures[name] = SegmentFigures(framed - size, size, int(levels[name][moment]))
        segments.append(
            WalkedSegment(
                frame=origins.shown(int(trace.frames[own[0]])),
                time=int(arrivals.time_ns[own[0]]) / 10**9,
                offset=new[0][0],
                length=sum(end - start for start, end in new),
                late=bool(is_late[own].any()),
                headers=[pdu for pdu in pdus if any(_holds_header(pdu, *part) for part in new)],
                markers=_markers(trace, order, new, interval),
                urgent_pointers=trace.pointers.offset[trace.pointers.order == order].tolist(),
                schemes=figures,
            )
        )
    pdus_touched = _pdus_between(
        trace, int(arrivals.start[rows].min()), int(arrivals.end[rows].max())
    )
    (episode,) = log.described(episodes, np.array([row]), names, origins)
    return Walk(
        episode, segments, pdus_touched, ranges, interval if trace.markers is None else None
    )


def _holds_header(pdu: PduPlace, start: int, end: int) -> bool:
    return pdu.offset < end and start < pdu.header_end


def _pdus_between(trace: Trace, start: int, end: int) -> list[PduPlace]:
    pdus = trace.pdus
    pdus = pdus[
        int(np.searchsorted(pdus.end, start, "right")) : int(np.searchsorted(pdus.start, end))
    ]
    pdus = pdus[pdus.framed > 0]
    return [PduPlace(*row) for row in each(pdus.start, pdus.body, pdus.end)]


def _markers(trace: Trace, order: int, ranges: list[ByteRange], interval: int) -> list[Pointer]:
    """Return the markers that came with one segment, either on the wire or as assumed."""
    if trace.markers is not None:
        offsets = distinct(trace.markers.offset[trace.markers.order == order])
    else:
        first = first_marker(interval, trace.login_end)
        offsets = np.concatenate(
            [
                np.arange(max(first, start + (first - start) % interval), end, interval)
                for start, end in ranges
            ]
        )
    starts = np.append(trace.pdus.start, trace.pdus.end[-1])
    targets = lookup(starts, np.searchsorted(starts, offsets), -1)
    return [Pointer(offset, None if at < 0 else at) for offset, at in each(offsets, targets)]


def _joined(start: Array, end: Array) -> list[ByteRange]:
    """Return ascending ranges, with those that touch joined."""
    is_first = start != previous(end, -1)
    return list(each(start[is_first], end[following(is_first, True)]))
