"""Measure a stream's path from a capture: its MSS, window and bandwidth."""

from dataclasses import dataclass

import numpy as np

from iscsisync.common.columns import NEVER, Array, Table
from iscsisync.pipeline.records import StreamRecord
from iscsisync.simulation.network.path import PACKET_OVERHEAD_BYTES
from iscsisync.simulation.workload.model import Workload
from iscsisync.tcp.stream import MOST_WINDOW_SCALE

_COMMON_MSS = (1448, 1460, 1428, 1440, 8948, 8960, 8928, 8940)
_LEAST_MSS, _TIMESTAMP_BYTES = 128, 12
_NEARLY = 0.8
_RATE_SPAN_BYTES = 1 << 20


class PduTimes(Table):
    """The size and timing of each PDU of a stream."""

    size: Array
    time_ns: Array
    spread_ns: Array


@dataclass
class CapturedStream:
    """A stream's workload and path. A value that the capture does not show is None."""

    workload: Workload
    paced: bool  # outstanding commands limit the sender, and not only the window
    rtt_s: float | None
    window_bytes: int | None
    mss: int | None
    receiver: int  # the receiver's address
    sender: int  # INITIATOR or TARGET
    group: int = 0
    bandwidth_bps: float | None = None
    fills_link: bool = False  # if false, the bandwidth is only a lower bound


def segment_sizes(streams: list[StreamRecord], largest_data: list[int]) -> list[int | None]:
    """Return the MSS of each of a connection's streams. The SYNs give only an upper bound."""
    syns = [syn for syn in (streams[0].syn, streams[0].peer_syn) if syn] if streams else []
    offers = [syn.mss for syn in syns if syn.mss and syn.mss >= _LEAST_MSS]
    option_bytes = _TIMESTAMP_BYTES if all(syn.timestamps for syn in syns) else 0
    bound = min(offers) - option_bytes if offers else None
    shown = [
        _mss_shown(stream, data, bound) for stream, data in zip(streams, largest_data, strict=True)
    ]
    return [own or next(filter(None, shown), bound) for own in shown]


def _mss_shown(stream: StreamRecord, largest_data: int, bound: int | None) -> int | None:
    largest = stream.counters.largest_segment
    usual = [mss for mss in (bound, *_COMMON_MSS) if mss and mss <= (bound or mss)]
    if offloaded := next((mss for mss in usual if largest and largest % mss == 0), None):
        return offloaded
    if bound:  # a segment was full if it could not hold a whole PDU
        was_cut = largest_data > largest
        return largest if was_cut and _LEAST_MSS <= largest <= bound else None
    return largest if 1200 <= largest <= 1460 or 8800 <= largest <= 9200 else None


def window_bytes(stream: StreamRecord) -> int | None:
    if not (stream.syn and stream.peer_syn and stream.counters.largest_window):
        return None
    scale = 0 if stream.syn.window_scale is None else stream.peer_syn.window_scale or 0
    return stream.counters.largest_window << min(MOST_WINDOW_SCALE, scale)


def share_links(streams: list[CapturedStream], progress: list[PduTimes]) -> None:
    """Group the streams that go to one address at the same time, and measure their bandwidth."""
    order = sorted(range(len(streams)), key=lambda i: (streams[i].receiver, progress[i].time_ns[0]))
    members: list[list[int]] = []
    receiver, until_ns = -1, 0
    for index in order:
        if streams[index].receiver != receiver or progress[index].time_ns[0] > until_ns:
            members.append([])
            receiver, until_ns = streams[index].receiver, 0
        members[-1].append(index)
        until_ns = max(until_ns, int(progress[index].time_ns[-1]))
    for number, group in enumerate(members):
        merged = PduTimes.concat([progress[index] for index in group])
        merged = merged.sorted_by(merged.time_ns)
        rate, mss = _rate_bps(merged), max(streams[i].mss or _COMMON_MSS[0] for i in group)
        is_full = rate is not None and _fills_link(rate, merged, [streams[i] for i in group])
        for index in group:
            streams[index].group, streams[index].fills_link = number, is_full
            streams[index].bandwidth_bps = rate and float(
                f"{rate * (1 + PACKET_OVERHEAD_BYTES / mss):.3g}"
            )


def _rate_bps(progress: PduTimes) -> float | None:
    """Return the rate when busy: the upper quartile over stretches too long to be one burst."""
    sent = np.cumsum(progress.size)
    total = int(sent[-1])
    if total < _RATE_SPAN_BYTES // 8:
        return None
    rows = np.unique(np.searchsorted(sent, np.arange(0, total, min(_RATE_SPAN_BYTES, total // 8))))
    sizes, times_ns = np.diff(sent[rows]), np.diff(progress.time_ns[rows])
    rates = np.sort(8e9 * sizes[times_ns > 0] / times_ns[times_ns > 0])
    return float(rates[3 * len(rates) // 4]) if len(rates) else None


def _fills_link(rate_bps: float, progress: PduTimes, streams: list[CapturedStream]) -> bool:
    """Return whether the link was the limit: data came at burst speed, with window to spare."""
    spread = progress[progress.spread_ns > 0]
    if not len(spread):
        return False
    after_first_segment = spread.size - (streams[0].mss or _COMMON_MSS[0])
    burst_bps = float(np.median(8e9 * after_first_segment / spread.spread_ns))
    most_bps = sum(
        8
        * min(stream.workload.most_in_flight, stream.window_bytes or NEVER)
        / (stream.rtt_s or 1e-9)
        for stream in streams
    )
    return _NEARLY * burst_bps <= rate_bps <= _NEARLY * most_bps
