"""Score each chunk's traces under every scheme, and keep the totals."""

from collections import defaultdict
from dataclasses import dataclass, field, replace

from iscsisync.common.columns import Array, Table
from iscsisync.common.spans import Span
from iscsisync.pipeline.dissector import Chunk
from iscsisync.placement.receiver import Receiver
from iscsisync.placement.scheme import Settings
from iscsisync.placement.schemes import SCHEMES
from iscsisync.placement.shared import SharedPeaks
from iscsisync.tcp.analysis.arrivals import order_in_frames
from iscsisync.tcp.positions import direction_of, offset_of
from iscsisync.workflows.analyze.timeline import Timeline


@dataclass(eq=False, slots=True)
class Score:
    buffered: defaultdict[str, int] = field(default_factory=lambda: defaultdict(int))
    peak: defaultdict[str, int] = field(default_factory=lambda: defaultdict(int))


class Episodes(Table):
    peak: Array
    buffered: Array


class Scorer:
    def __init__(self, names: list[str], settings: Settings, timeline: Timeline | None) -> None:
        self._names, self._settings, self._timeline = names, settings, timeline
        self._receivers: dict[int, int] = {}  # a number for each address
        self._shared = SharedPeaks(len(names))
        self.scores: defaultdict[int, Score] = defaultdict(Score)  # by stream ID
        self._episodes: defaultdict[str, list[Episodes]] = defaultdict(list)

    @property
    def episodes(self) -> dict[str, Episodes]:
        return {name: Episodes.concat(self._episodes[name]) for name in self._names}

    @property
    def shared_peaks(self) -> dict[str, int]:
        return dict(zip(self._names, self._shared.peaks.tolist(), strict=True))

    def add(self, chunk: Chunk, period: Span | None) -> None:
        for stream_id, trace in chunk.traces:
            if period:
                trace = replace(trace, scored=period.holds(trace.arrivals.time_ns))
            receiver = Receiver(trace)
            levels = self._score(receiver, self.scores[stream_id])
            address = chunk.connection_at(stream_id).streams[direction_of(stream_id)].dst.address
            number = self._receivers.setdefault(address, len(self._receivers))
            self._shared.add(number, offset_of(receiver.moments), levels)
        self._shared.finalize(
            order_in_frames(min(int(chunk.watermark.min()), chunk.last_frame + 1))
        )

    def _score(self, receiver: Receiver, score: Score) -> list[Array]:
        levels = []
        for name in self._names:
            placement = receiver.place(SCHEMES[name], self._settings)
            score.buffered[name] += placement.buffered_bytes
            score.peak[name] = max(score.peak[name], placement.peak_buffer_bytes)
            levels.append(placement.levels)
            self._episodes[name].append(Episodes(placement.episode_peaks, placement.episode_bytes))
            if self._timeline:
                self._timeline.add_buffer(name, receiver.moments_ns, placement.levels)
        return levels
