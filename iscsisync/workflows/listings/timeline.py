"""Produce the rows of `timeline`: one per interval, or one per interval and path or LUN."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from iscsisync.common.addresses import host_name
from iscsisync.common.columns import Array, each, groups
from iscsisync.common.errors import ParameterError
from iscsisync.common.events import Event
from iscsisync.diagnosis.diagnoser import Diagnoser
from iscsisync.diagnosis.latency.waits import PARTS
from iscsisync.diagnosis.series import INTERVALS_NS, CommandRows, CommandSeries
from iscsisync.pipeline.inputs import Input
from iscsisync.workflows.listings.rows import Lister, Row

_MOST_DEFAULT_ROWS, _MOST_ROWS = 45, 1_000_000
_STEPS_PER_DOUBLING = 32  # the median of a long capture is then right to within about 2%
_FIGURES = (
    *("time", "interval_s", "commands", "read_bytes", "write_bytes", "median_s", "max_s"),
    *(f"{part}_s" for part in PARTS),
    *("mean_queue_depth", "round_trip_s", "lost_segments"),
)
GROUPINGS = {None: (), "path": ("initiator", "target"), "lun": ("initiator", "target", "lun")}


class _Grid(NamedTuple):
    """The equal time intervals into which the timeline divides the capture."""

    origin_ns: int
    width_ns: int
    intervals: int

    def interval_of(self, time_ns: Array) -> Array:
        return np.asarray(((time_ns - self.origin_ns) // self.width_ns).clip(0, self.intervals - 1))


class TimelineLister(Lister):
    def __init__(self, source: Input, interval_s: float | None, by: str | None) -> None:
        if interval_s is not None and not 1e-6 <= interval_s <= 1e6:
            raise ParameterError("the interval must be from 1us to 1000000s: write it like 500ms")
        self._diagnoser = Diagnoser(source)
        super().__init__(source, self._diagnoser.dissector)
        self._interval_ns = None if interval_s is None else round(interval_s * 10**9)
        self.keys = GROUPINGS[by]
        self.fields = (*_FIGURES, *self.keys)

    def rows(self) -> list[Row]:
        series, losses = self._read()
        grid, commands = self._grid(series), series.rows()
        size = len(self.keys)
        of_lun = [
            (host_name(lun.host), str(lun.portal), lun.number)[:size]
            for lun in self._diagnoser.index.luns
        ]
        lost = Counter[tuple[tuple[object, ...], int]]()
        for event in losses:
            if event.place:
                path = (host_name(event.place.initiator.address), str(event.place.target))[:size]
                lost[path, int(grid.interval_of(np.array(event.span.since_ns)))] += event.times
        subjects = {of_lun[lun] for lun in np.unique(commands.lun).tolist()}
        if size < len(GROUPINGS["lun"]):
            subjects |= {path for path, _ in lost} if size else {()}
        if grid.intervals * len(subjects) > _MOST_ROWS:
            raise ParameterError(
                f"that would be {grid.intervals * len(subjects):,} rows: give a longer --interval"
            )
        numbers = {subject: number for number, subject in enumerate(sorted(subjects))}
        subject_of = np.array([numbers.get(key, -1) for key in of_lun], np.int64)[commands.lun]
        rows = []
        for subject, number in numbers.items():
            for interval, figures in enumerate(_figures(commands[subject_of == number], grid)):
                # A lost segment belongs to a path, so each LUN shows those of its path.
                figures["lost_segments"] = lost[subject[:2], interval]
                rows.append(figures | dict(zip(self.keys, subject, strict=True)))
        return sorted(rows, key=lambda row: row["time"])

    def _read(self) -> tuple[CommandSeries, list[Event]]:
        series, shown = CommandSeries(_STEPS_PER_DOUBLING, self._interval_ns), self._display_filter
        origin_ns = None
        for diagnosed in self._diagnoser:
            series.origin_ns = origin_ns = origin_ns or shown.captured.since_ns
            figures = diagnosed.figures
            wanted = shown.commands(diagnosed, self._diagnoser.index)
            series.add(figures[wanted & shown.span.holds(figures.time_ns)])
            self._note(diagnosed.chunk)
        self._finish(self._diagnoser.records)
        if not self._dissector.reader.has_times:
            raise ParameterError("the capture has no timestamps, so it has no timeline")
        return series, shown.losses(self._diagnoser.diagnosis())

    def _grid(self, series: CommandSeries) -> _Grid:
        length_ns = max(1, self._display_filter.captured.until_ns - series.origin_ns)
        widths_ns = sorted(factor * width for width in INTERVALS_NS for factor in (1, 2, 5))
        round_ns = (
            width
            for width in widths_ns
            if width % series.interval_ns == 0 and length_ns <= _MOST_DEFAULT_ROWS * width
        )
        width_ns = self._interval_ns or next(round_ns, widths_ns[-1])
        return _Grid(series.origin_ns, width_ns, -(-length_ns // width_ns))


def _figures(commands: CommandRows, grid: _Grid) -> Iterator[Row]:
    """Yield the figures of each interval. A command belongs to the interval in which it began."""
    interval = grid.interval_of(commands.time_ns)
    sums = {
        name: np.bincount(interval, getattr(commands, name), grid.intervals).tolist()
        for name in ("count", "read_bytes", "write_bytes", *PARTS)
    }
    longest_ns, depths = np.zeros(grid.intervals), _mean_depths(commands, grid).tolist()
    np.maximum.at(longest_ns, interval, commands.longest)
    medians_s: dict[str, dict[int, float]] = {"total": {}, "round_trip": {}}
    if len(commands):
        first, group = groups(interval)
        for name, own in medians_s.items():
            own.update(each(interval[first], commands.medians(name, group) / 1e9))
    for at in range(grid.intervals):
        yield {
            "time": (grid.origin_ns + at * grid.width_ns) / 10**9,
            "interval_s": grid.width_ns / 10**9,
            "commands": int(sums["count"][at]),
            "read_bytes": int(sums["read_bytes"][at]),
            "write_bytes": int(sums["write_bytes"][at]),
            "median_s": medians_s["total"].get(at),
            "max_s": float(longest_ns[at]) / 1e9 if sums["count"][at] else None,
            **{f"{part}_s": sums[part][at] / 1e9 for part in PARTS},
            "mean_queue_depth": depths[at],
            "round_trip_s": medians_s["round_trip"].get(at) or None,
        }


def _mean_depths(commands: CommandRows, grid: _Grid) -> Array:
    """Return how many commands were open in each interval on average, whenever they began."""
    since = (commands.time_ns - grid.origin_ns) / grid.width_ns
    depths = np.zeros(grid.intervals + 2)
    for edge, sign in ((since, 1), (since + commands.per_command("total") / grid.width_ns, -1)):
        edge = edge.clip(0, grid.intervals)
        whole = edge.astype(np.int64)
        # An edge changes the depth for the rest of its interval, and for all later ones.
        np.add.at(depths, whole, sign * (1 - edge + whole) * commands.count)
        np.add.at(depths, whole + 1, sign * (edge - whole) * commands.count)
    return np.asarray(np.cumsum(depths)[: grid.intervals].round(6).clip(min=0) + 0.0)
