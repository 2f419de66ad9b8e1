"""Score the loss episodes of a capture, and number them by their start."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from iscsisync.capture.merge import Origins
from iscsisync.common.columns import Array, each
from iscsisync.common.errors import ParameterError
from iscsisync.common.number_range import MARKER_INTERVALS
from iscsisync.common.spans import Span
from iscsisync.common.trace import Trace
from iscsisync.pipeline.dissector import Chunk
from iscsisync.pipeline.records import ConnectionRecord
from iscsisync.placement.episodes import Episodes, episodes_of
from iscsisync.placement.receiver import Placement, Receiver
from iscsisync.placement.scheme import Settings
from iscsisync.placement.schemes import AS_SENT, SCHEMES, SIMULATED_SCHEMES, scheme_names
from iscsisync.tcp.positions import direction_of, offset_of

_RANKED_BY = "length-only"


@dataclass(frozen=True)
class EpisodeScheme:
    buffered_bytes: int
    peak_buffer_bytes: int
    resync_frame: int | None


@dataclass(frozen=True)
class Episode:
    """One loss episode. Field names are the JSON keys of docs/json.md."""

    episode: int
    src: str
    dst: str
    frame: int
    time: float
    end_frame: int
    duration_s: float
    late_segments: int
    late_headers: int
    schemes: dict[str, EpisodeScheme]


class SchemeChoice:
    """The schemes to score on a capture's own arrivals, and their settings."""

    def __init__(self, schemes: Iterable[str] | str | None, marker_interval: int) -> None:
        self.given = scheme_names(schemes) if schemes else []
        if "fixed-size" in self.given:
            if len(self.given) < len(SCHEMES):
                raise ParameterError(
                    "fixed-size changes the stream, so it has no real arrivals: use simulate"
                )
            self.given.remove("fixed-size")
        self.scored = scheme_names([*(self.given or SIMULATED_SCHEMES), _RANKED_BY])
        self.settings = Settings(int(MARKER_INTERVALS.checked(marker_interval)))

    def shown(self, records: list[ConnectionRecord]) -> list[str]:
        """Return the schemes to report. By default, real urgent pointers need a capture of some."""
        has_pointers = any(stream.counts.urgent for record in records for stream in record.streams)
        return self.given or [name for name in self.scored if name != AS_SENT or has_pointers]

    def place(self, receiver: Receiver) -> list[Placement]:
        return [receiver.place(SCHEMES[name], self.settings) for name in self.scored]


class LoggedEpisodes(Episodes):
    stream: Array  # an index into `EpisodeLog.endpoints`


class EpisodeLog:
    """Collects the episodes of all streams. It keeps the trace only of one that is to be explained.

    That is the episode with the number `wanted`, or else the worst one in the period.
    """

    def __init__(self, choice: SchemeChoice, wanted: int | None = None) -> None:
        self._choice, self._wanted = choice, wanted
        self._column = choice.scored.index(_RANKED_BY)
        self._parts: list[LoggedEpisodes] = []
        self._endpoints: dict[tuple[str, str], int] = {}
        self._traces: dict[int, Trace] = {}  # by the order in which an episode began
        self._worst = (0, 0)  # its peak, negated, and the order in which it began
        self._earlier = 0  # episodes that are certain to come before the wanted one

    def add(
        self, chunk: Chunk, stream_id: int, trace: Trace, period: Span
    ) -> tuple[Receiver, list[Placement]]:
        """Score one stream's trace of a chunk, and log its episodes."""
        receiver = Receiver(trace)
        placements = self._choice.place(receiver)
        stream = chunk.connection_at(stream_id).streams[direction_of(stream_id)]
        index = self._endpoints.setdefault((str(stream.src), str(stream.dst)), len(self._endpoints))
        found = episodes_of(receiver, placements)
        new = LoggedEpisodes(**vars(found), stream=np.full(len(found), index))
        self._parts.append(new)
        began = offset_of(new.first_order)
        if self._wanted:
            self._traces |= dict.fromkeys(began.tolist(), trace)
            return receiver, placements
        shown = period.overlaps(new.time_ns, new.end_ns)
        worst = min(each(-new.peak[shown, self._column], began[shown]), default=None)
        if worst and (not self._traces or worst < self._worst):
            self._worst, self._traces = worst, {worst[1]: trace}
        return receiver, placements

    def release(self, watermark: int) -> None:
        """Free the traces that cannot hold the wanted episode.

        No episode that is still to come begins before `watermark`.
        """
        if self._wanted:
            began = sorted(self._traces)[: self._wanted - self._earlier]
            final = min(int(np.searchsorted(began, watermark)), self._wanted - self._earlier - 1)
            self._earlier += final
            self._traces = {order: self._traces[order] for order in began[final:]}

    def table(self) -> LoggedEpisodes:
        """Return all episodes in the order of their starts, so that row 0 is episode 1."""
        episodes = LoggedEpisodes.concat(self._parts)
        return episodes.sorted_by(offset_of(episodes.first_order))

    def trace_of(self, episodes: LoggedEpisodes, row: int) -> Trace:
        return self._traces[int(offset_of(episodes.first_order[row]))]

    def worst_first(self, episodes: LoggedEpisodes, rows: Array) -> Array:
        """Sort some rows by the peak of length-only, highest first, and then by their start."""
        if not len(rows):
            return rows
        return rows[np.argsort(-episodes.peak[rows, self._column], kind="stable")]

    def described(
        self, episodes: LoggedEpisodes, rows: Array, names: list[str], origins: Origins
    ) -> list[Episode]:
        """Return some rows of the table as results, with the figures of the named schemes."""
        endpoints, own = list(self._endpoints), episodes[rows]
        columns = {name: self._choice.scored.index(name) for name in names}
        schemes = (
            {
                name: EpisodeScheme(
                    buffered[column], peak[column], origins.shown(resync_frame[column]) or None
                )
                for name, column in columns.items()
            }
            for buffered, peak, resync_frame in each(own.buffered, own.peak, own.resync_frame)
        )
        first, last = (
            np.array(list(map(origins.shown, frames.tolist())), np.int64)
            for frames in (own.frame, own.end_frame)
        )
        times = first, own.time_ns / 10**9, last, (own.end_ns - own.time_ns) / 10**9
        facts = each(*times, own.late_segments, own.late_headers)
        return [
            Episode(row + 1, *endpoints[stream], *fact, figures)  # type: ignore[call-arg]
            for (row, stream), fact, figures in zip(
                each(rows, own.stream), facts, schemes, strict=True
            )
        ]
