"""`simulate` as text, or as tidy CSV."""

from collections.abc import Callable, Iterator
from typing import Any

from iscsisync.base import units
from iscsisync.base.text import count
from iscsisync.report.formats import labelled, paragraph, records_csv, table
from iscsisync.report.schemes import comparison_table, conclusion
from iscsisync.simulation.trials.statistics import SimulatedFigures
from iscsisync.subcommands.simulate.advice import is_about_memory, memory_text
from iscsisync.subcommands.simulate.result import Result, Simulation

# parameter -> what to call it, and how to show a value
SWEEPS: dict[str, tuple[str, Callable[[Any], str]]] = {
    "drop_rate": ("drop rate", lambda rate: f"{100 * rate:g}%"),
    "marker_interval": ("marker interval", units.size),
    "max_pdu": ("max PDU", units.size),
    "buffer_bytes": ("buffer", lambda size: "no limit" if size is None else units.size(size)),
}
_PATH: dict[str, tuple[str, Callable[[Any], str]]] = {
    "rtt_s": ("RTT", units.duration),
    "bandwidth_bps": ("bandwidth", units.bandwidth),
    "window_bytes": ("window", units.size),
    "mss": ("MSS", str),
}
_LATER_PARAMETERS = ("buffer_bytes", "connections")  # columns of the CSV that go at its end
_SOURCES = {"given": "given", "capture": "from the capture", "default": "default"}


def swept(simulation: Simulation) -> list[str]:
    """The parameters that take several values."""
    return [
        name
        for name in SWEEPS
        if len({getattr(r.parameters, name) for r in simulation.results}) > 1
    ]


def simulation_csv(simulation: Simulation) -> str:
    """A row for each point of the sweep and scheme."""
    records = []
    for result in simulation.results:
        point = {
            **vars(result.parameters),
            "drop_segments": " ".join(map(str, result.parameters.drop_segments)),
        }
        for name, figures in result.schemes.items():
            record = {**point, "seed": simulation.seed, "bytes": result.bytes, "scheme": name}
            later = {key: record.pop(key) for key in _LATER_PARAMETERS}
            for key, value in vars(figures).items():
                bounds = (
                    zip((f"{key}_low", f"{key}_high"), value or (None, None), strict=True)
                    if key.endswith("_ci95")
                    else ()
                )
                record |= dict(bounds) or {key: value}
            del record["goodput_by_buffer"]
            records.append(record | later)
    return records_csv(records)


def trial_counts(simulation: Simulation) -> str:
    counts = [result.parameters.trials for result in simulation.results]
    most = count(max(counts), "trial")
    return f"{min(counts):,} to {most}" if min(counts) < max(counts) else most


def simulation_text(simulation: Simulation) -> str:
    results, varied = simulation.results, swept(simulation)
    parts = ["\n".join(_setup(simulation, varied))]
    if any(map(is_about_memory, results)):
        parts += memory_text(results, varied, SWEEPS)
    else:
        parts += _unlimited(results, varied)
    return "\n\n".join(parts) + "\n"


def _unlimited(results: list[Result], varied: list[str]) -> list[str]:
    schemes = results[0].schemes
    parts = [_sweep_table(results, varied) if varied else comparison_table(schemes)]
    episodes = min(max(one.episodes for one in result.schemes.values()) for result in results)
    if episodes and not varied:
        rows = [
            (
                name,
                _interval(figures),
                *_sizing(figures),
                units.size(figures.worst_start_bytes),
                units.bandwidth(figures.goodput_bps),
            )
            for name, figures in schemes.items()
        ]
        headers = ("scheme", "share, 95%", "99% fit", "99.9% fit", "wait", "at a start", "goodput")
        parts.append(table(rows, headers, "lrrrrrr"))
    if 0 < episodes < 1000:
        unsure = "99% fit and 99.9% fit are" if episodes < 100 else "99.9% fit is"
        parts[-1] += "\n" + paragraph(
            f"With only {count(episodes, 'loss episode')}, {unsure} simply the largest."
        )
    if not varied:
        fastest = units.bandwidth(max(figures.goodput_bps for figures in schemes.values()))
        calm = f"No segment overtook another, so nothing was buffered; goodput {fastest}."
        parts.append(conclusion(schemes) if episodes else calm)
    return parts


def _setup(simulation: Simulation, varied: list[str]) -> Iterator[str]:
    first = simulation.results[0]
    given = first.parameters
    if given.io_size and given.total_size:
        work = f"{units.size(given.total_size)} in {given.workload}s of {units.size(given.io_size)}"
    else:
        work = (
            f"{count(simulation.streams, 'stream')} of the capture, "
            f"{units.size(first.bytes - first.extra_header_bytes)}"
        )
    work += f" on {given.connections:,} connections" if (given.connections or 1) > 1 else ""
    work += f", queue depth {given.queue_depth}" if given.queue_depth else ""
    if given.max_pdu and "max_pdu" not in varied:
        extra = units.size(first.extra_header_bytes)
        work += f"; PDUs cut to {units.size(given.max_pdu)}, which adds {extra} of headers"
    yield labelled("Workload", work)
    by_source: dict[str, list[str]] = {}
    for name, (label, show) in _PATH.items():
        by_source.setdefault(simulation.sources[name], []).append(
            f"{label} {show(getattr(given, name))}"
        )
    path = "; ".join(
        f"{', '.join(values)} ({_SOURCES[source]})" for source, values in by_source.items()
    )
    yield labelled("Path", f"{path}; congestion control {given.congestion}")
    faults = []
    if "drop_rate" not in varied and (given.drop_rate or not given.drop_segments):
        faults.append(f"{SWEEPS['drop_rate'][1](given.drop_rate)} dropped")
    if given.burst:
        faults.append(f"bursts of {given.burst:g}")
    if given.reorder_rate:
        faults.append(f"{100 * given.reorder_rate:g}% reordered by {given.reorder_distance}")
    if given.drop_segments:
        faults.append(f"segment {', '.join(map(str, given.drop_segments))} dropped")
    runs = f"{trial_counts(simulation)}, seed {simulation.seed}"
    if not varied:
        runs += f": {first.dropped_segments:,} lost, {first.lost_headers:,} with headers"
    yield labelled("Loss", "; ".join(filter(None, (", ".join(faults), runs))))
    if given.buffer_bytes is not None and "buffer_bytes" not in varied:
        yield labelled("Buffer", units.size(given.buffer_bytes))


def _interval(figures: SimulatedFigures) -> str:
    if figures.buffered_share_ci95 is None:
        return "unknown"
    return "-".join(map(units.percent, figures.buffered_share_ci95)).replace("%-", "-")


def _sizing(figures: SimulatedFigures) -> tuple[str, ...]:
    buffers = map(units.size, (figures.buffer_p99_bytes, figures.buffer_p999_bytes))
    return (*buffers, units.duration(figures.mean_wait_s))


def _sweep_table(results: list[Result], varied: list[str]) -> str:
    rows = [
        (
            *(SWEEPS[key][1](getattr(result.parameters, key)) for key in varied),
            *(name, units.percent(figures.buffered_share), _interval(figures)),
            *(
                units.size(figures.shared_peak_bytes),
                *_sizing(figures),
                units.size(figures.overhead_bytes),
                units.bandwidth(figures.goodput_bps),
            ),
        )
        for result in results
        for name, figures in result.schemes.items()
    ]
    headers = (
        "scheme",
        "buffered",
        "95%",
        "peak",
        "99% fit",
        "99.9% fit",
        "wait",
        "overhead",
        "goodput",
    )
    return table(
        rows, [*(SWEEPS[key][0] for key in varied), *headers], "r" * len(varied) + "lrrrrrrrr"
    )
