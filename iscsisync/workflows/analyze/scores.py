"""Score each chunk's traces under every scheme, and keep the totals."""

from collections import defaultdict
from dataclasses import dataclass, field, replace

from iscsisync.diagnosis.display_filter import DisplayFilter
from iscsisync.pipeline.dissector import Chunk
from iscsisync.placement.receiver import Receiver
from iscsisync.placement.shared import SharedPeaks
from iscsisync.tcp.analysis.arrivals import order_in_frames
from iscsisync.tcp.positions import direction_of, offset_of
from iscsisync.workflows.analyze.header_loss import HeaderLoss, HeaderLossMeter
from iscsisync.workflows.analyze.timeline import Timeline
from iscsisync.workflows.losses.log import EpisodeLog, SchemeChoice


@dataclass(eq=False, slots=True)
class Score:
    buffered: dict[str, int] = field(default_factory=dict)  # both are by scheme
    peak: dict[str, int] = field(default_factory=dict)
    header_loss: HeaderLoss | None = None


class Scorer:
    def __init__(self, choice: SchemeChoice, timeline: Timeline | None) -> None:
        self._choice, self._timeline = choice, timeline
        self._receivers: dict[int, int] = {}  # a number for each address
        self._shared = SharedPeaks(len(choice.scored))
        self._header_loss = HeaderLossMeter(choice.settings.marker_interval)
        self._scores: defaultdict[int, Score] = defaultdict(Score)  # by stream ID
        self.log = EpisodeLog(choice)

    @property
    def shared_peaks(self) -> dict[str, int]:
        return dict(zip(self._choice.scored, self._shared.peaks.tolist(), strict=True))

    def add(self, chunk: Chunk, display_filter: DisplayFilter) -> None:
        period = display_filter.span
        for stream_id, trace in chunk.traces:
            receiver, placements = self.log.add(chunk, stream_id, trace, period)
            if display_filter.has_period:  # episodes are whole, but the totals are the period's
                receiver = Receiver(replace(trace, scored=period.holds(trace.arrivals.time_ns)))
                placements = self._choice.place(receiver)
            score = self._scores[stream_id]
            for name, placement in zip(self._choice.scored, placements, strict=True):
                score.buffered[name] = score.buffered.get(name, 0) + placement.buffered_bytes
                score.peak[name] = max(score.peak.get(name, 0), placement.peak_buffer_bytes)
                if self._timeline:
                    self._timeline.add_buffer(name, receiver.moments_ns, placement.levels)
            address = chunk.connection_at(stream_id).streams[direction_of(stream_id)].dst.address
            number = self._receivers.setdefault(address, len(self._receivers))
            levels = [placement.levels for placement in placements]
            self._shared.add(number, offset_of(receiver.moments), levels)
        self._shared.finalize(order_in_frames(chunk.final_before))
        self._header_loss.add(chunk, period)
        ended = chunk.ended_stream_ids
        for stream_id, header_loss in zip(ended, self._header_loss.take(ended), strict=True):
            self._scores[stream_id].header_loss = header_loss

    def take(self, stream_id: int) -> Score:
        """Return the score of a stream that has ended."""
        return self._scores.pop(stream_id)
