"""The table and the plot of `timeline`."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from operator import itemgetter
from pathlib import Path

from iscsisync.common import units
from iscsisync.diagnosis.latency.waits import PARTS
from iscsisync.output.listings import Column, largest_part
from iscsisync.output.plots import new_figure, save_figure
from iscsisync.workflows.listings.rows import Row

_SUBJECTS = {
    "initiator": Column("host", "{:<15} ", itemgetter("initiator")),
    "target": Column("portal", "{:<21} ", itemgetter("target")),
    "lun": Column("LUN", "{:>3} ", itemgetter("lun")),
}
_PANELS: dict[str, Callable[[Row], float | None]] = {
    "MiB/s": lambda row: (row["read_bytes"] + row["write_bytes"]) / row["interval_s"] / 2**20,
    "median latency, ms": lambda row: row["median_s"] and 1000 * row["median_s"],
    "highest latency, ms": lambda row: row["max_s"] and 1000 * row["max_s"],
    "mean queue depth": itemgetter("mean_queue_depth"),
    "lost segments": itemgetter("lost_segments"),
}
_MOST_IN_LEGEND = 10


def timeline_table(keys: Sequence[str]) -> list[Column]:
    def time(name: str) -> Callable[[Row], str | None]:
        return lambda row: None if row[name] is None else units.duration(row[name])

    return [
        *(_SUBJECTS[key] for key in keys),
        Column("commands", "{:>8} ", lambda row: f"{row['commands']:,}"),
        Column("read", "{:>9} ", lambda row: units.size(row["read_bytes"])),
        Column("written", "{:>9} ", lambda row: units.size(row["write_bytes"])),
        Column("median", "{:>8} ", time("median_s")),
        Column("max", "{:>8}  ", time("max_s")),
        Column("mostly", "{:<12} ", _largest_part),
        Column("depth", "{:>5} ", lambda row: f"{row['mean_queue_depth']:.1f}"),
        Column("RTT", "{:>8} ", time("round_trip_s")),
        Column("lost", "{:>5}", itemgetter("lost_segments")),
    ]


def _largest_part(row: Row) -> str | None:
    return largest_part(row | {"total_s": sum(row[f"{part}_s"] for part in PARTS)})


def plot_timeline(rows: list[Row], keys: Sequence[str], start_time: float, path: Path) -> None:
    by_subject = defaultdict(list)
    for row in rows:
        words = (f"LUN {row[key]}" if key == "lun" else row[key] for key in keys)
        by_subject[", ".join(words)].append(row)
    figure = new_figure(9)
    panels = figure.subplots(len(_PANELS), sharex=True)
    for axes, (title, value_of) in zip(panels, _PANELS.items(), strict=True):
        for subject, own in by_subject.items():
            seconds = [row["time"] - start_time for row in own]
            axes.plot(
                seconds, list(map(value_of, own)), ".-", drawstyle="steps-post", label=subject
            )
        axes.set_ylabel(title)
        axes.set_ylim(bottom=0)
    panels[-1].set_xlabel("seconds into the capture")
    if keys and 0 < len(by_subject) <= _MOST_IN_LEGEND:
        panels[0].legend(fontsize="small")
    save_figure(figure, path)
