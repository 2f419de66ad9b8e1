"""The `markers` scheme: fixed interval markers, either from the wire or where they would be."""

from iscsisync.common.columns import NEVER, Array, distinct
from iscsisync.common.trace import Announcements, StreamSize, Trace
from iscsisync.iscsi.markers import MARKER_BYTES, first_marker
from iscsisync.placement.scheme import Receiving, Scheme, Settings, earliest
from iscsisync.tcp.positions import Number, at_least


def _markers_below(offset: Number, login_end: int, interval: int) -> Number:
    first = first_marker(interval, login_end)
    markers: Number = (offset - first + interval - 1) // interval
    return at_least(markers, 0)


def announced(trace: Trace, settings: Settings) -> Array:
    if trace.markers is not None:
        return earliest(trace, trace.markers)
    # Markers that ride in one segment and point at one PDU act as one, however short the interval.
    arrivals = trace.arrivals
    edges = distinct(arrivals.start, arrivals.end, trace.pdus.start + 1)
    below = _markers_below(edges, trace.login_end, settings.marker_interval)
    marked = edges[:-1][below[1:] > below[:-1]]
    return earliest(trace, Announcements(marked, arrivals.order_at(marked)))


def overhead_bytes(size: StreamSize, settings: Settings) -> int:
    if size.wire_markers is not None:
        return MARKER_BYTES * size.wire_markers
    return MARKER_BYTES * _markers_below(size.bytes, size.login_end, settings.marker_interval)


def first_marked(stream: Receiving, start: int, end: int) -> int:
    login_end, interval = stream.layout.login_end, stream.settings.marker_interval
    marked = first_marker(interval, login_end) + interval * _markers_below(
        start, login_end, interval
    )
    return marked if marked < end else NEVER


SCHEME = Scheme("markers", announced, overhead_bytes, first_marked)
