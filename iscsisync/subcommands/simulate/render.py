"""`simulate` as text, or as tidy CSV."""

from collections.abc import Callable, Iterator
from typing import Any

from iscsisync.base import units
from iscsisync.base.text import count
from iscsisync.report.formats import labelled, paragraph, records_csv, table
from iscsisync.report.schemes import conclusion
from iscsisync.simulation.trials.statistics import SimulatedFigures
from iscsisync.subcommands.simulate.advice import is_about_memory, memory_text
from iscsisync.subcommands.simulate.result import Result, Simulation

# parameter -> what to call it, and how to show a value
SWEEPS: dict[str, tuple[str, Callable[[Any], str]]] = {
    "drop_rate": ("drop rate", units.rate),
    "marker_interval": ("marker interval", units.size),
    "max_pdu": ("max PDU", units.size),
    "bandwidth_bps": ("bandwidth", units.bandwidth),
    "buffer_bytes": ("buffer", lambda size: "no limit" if size is None else units.size(size)),
}
_PATH: dict[str, tuple[str, Callable[[Any], str]]] = {
    "rtt_s": ("RTT", units.duration),
    "bandwidth_bps": ("bandwidth", units.bandwidth),
    "window_bytes": ("window", units.size),
    "mss": ("MSS", str),
}
# The columns of the CSV that go at its end, in this order.
_LAST_COLUMNS = (
    "buffer_bytes",
    "connections",
    "running_peak_bytes",
    "typical_start_bytes",
    "goodput_ci95_low",
    "goodput_ci95_high",
    "needed_buffer_is_rough",
)
_NOTABLE_SHARE = 0.02  # of the goodput
_SOURCES = {"given": "given", "capture": "from the capture", "default": "default"}
_Columns = dict[str, Callable[[SimulatedFigures], str]]  # by their headings
_BYTE_COLUMNS: _Columns = {
    "placed\ndirectly": lambda one: units.size(one.direct_bytes),
    "\nbuffered": lambda one: units.size(one.buffered_bytes),
}
_SHARE_COLUMNS: _Columns = {
    "share\nbuffered": lambda one: units.small_percent(one.buffered_share),
    "its 95%\ninterval": lambda one: _interval(one.buffered_share_ci95),
    "\noverhead": lambda one: units.size(one.overhead_bytes),
}
_GOODPUT_COLUMN: _Columns = {"\ngoodput": lambda one: units.bandwidth(one.goodput_bps)}
_MEMORY_COLUMNS: _Columns = {
    "enough for\n99% of losses": lambda one: units.size(one.buffer_p99_bytes),
    "for\n99.9%": lambda one: units.size(one.buffer_p999_bytes),
    "most in a\nlong run": lambda one: units.size(one.running_peak_bytes),
}
_START_COLUMN: _Columns = {
    "most on a new\nconnection": lambda one: units.size(one.worst_start_bytes)
}
_WAIT_COLUMN: _Columns = {"mean time\nin buffer": lambda one: units.duration(one.mean_wait_s)}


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
            for key, value in vars(figures).items():
                bounds = (
                    zip((f"{key}_low", f"{key}_high"), value or (None, None), strict=True)
                    if key.endswith("_ci95")
                    else ()
                )
                record |= dict(bounds) or {key: value}
            del record["goodput_by_buffer"]
            last = {key: record.pop(key) for key in _LAST_COLUMNS}
            records.append(record | last)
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
    episodes = min(max(one.episodes for one in result.schemes.values()) for result in results)
    columns = _SHARE_COLUMNS | _GOODPUT_COLUMN if varied else _BYTE_COLUMNS | _SHARE_COLUMNS
    parts = [_table(results, varied, columns)]
    if not episodes and not varied:
        calm = "No segment overtook another, so nothing was buffered."
        return [*parts, paragraph(f"{calm} {_goodput(results[0])}")]
    has_starts = any(one.worst_start_bytes for r in results for one in r.schemes.values())
    columns = _MEMORY_COLUMNS | (_START_COLUMN if has_starts else {})
    columns |= {} if varied else _WAIT_COLUMN
    parts.append("Reassembly memory:\n" + _table(results, varied, columns))
    if 0 < episodes < 1000 and not all(result.probes for result in results):
        unsure = "99% and 99.9% need" if episodes < 100 else "99.9% need"
        parts[-1] += "\n" + paragraph(
            f"With only {count(episodes, 'loss episode')}, what {unsure} is simply the largest."
        )
    if not varied and results[0].tells_schemes_apart:
        schemes = results[0].schemes
        parts.append(conclusion(schemes, {name: most_bytes(one) for name, one in schemes.items()}))
    elif not varied:
        parts.append("Too few headers were lost to tell the schemes apart.")
    if not varied:
        parts[-1] = paragraph(f"{parts[-1]} {_goodput(results[0])}")
    return parts


def most_bytes(figures: SimulatedFigures) -> int:
    """Return the most that a scheme held in any trial or start."""
    return max(figures.running_peak_bytes, figures.worst_start_bytes)


def _table(results: list[Result], varied: list[str], columns: _Columns) -> str:
    rows = [
        (
            *(SWEEPS[key][1](getattr(result.parameters, key)) for key in varied),
            name,
            *(show(figures) for show in columns.values()),
        )
        for result in results
        for name, figures in result.schemes.items()
    ]
    headers = [*(f"\n{SWEEPS[key][0]}" for key in varied), "\nscheme", *columns]
    return table(rows, headers, "r" * len(varied) + "l" + "r" * len(columns))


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
    if given.total_size and not varied and units.size(first.bytes) != units.size(given.total_size):
        work += f" ({units.size(first.bytes)} with the headers)"
    work += f" on {given.connections:,} connections" if (given.connections or 1) > 1 else ""
    work += f", queue depth {given.queue_depth}" if given.queue_depth else ""
    if given.max_pdu and "max_pdu" not in varied:
        extra = units.size(first.extra_header_bytes)
        work += f"; PDUs cut to {units.size(given.max_pdu)}, which adds {extra} of headers"
    yield labelled("Workload", work)
    by_source: dict[str, list[str]] = {}
    for name, (label, show) in _PATH.items():
        if name not in varied:
            said = f"{label} {show(getattr(given, name))}"
            by_source.setdefault(simulation.sources[name], []).append(said)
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
    if any(result.probes for result in simulation.results):
        runs += "; rare losses are aimed at headers more often, and weighted to match"
    yield labelled("Loss", "; ".join(filter(None, (", ".join(faults), runs))))
    if given.buffer_bytes is not None and "buffer_bytes" not in varied:
        yield labelled("Buffer", units.size(given.buffer_bytes))


def _interval(shares: tuple[float, float] | None) -> str:
    if shares is None:
        return "unknown"
    return "-".join(map(units.small_percent, shares)).replace("%-", "-")


def _goodput(result: Result) -> str:
    """Return a sentence on the best goodput, and on any scheme whose overhead costs much of it."""
    best = max(result.schemes.values(), key=lambda one: one.goodput_bps)
    phrases = [f"Goodput is {units.bandwidth(best.goodput_bps)}"]
    margin = best.goodput_ci95[1] / best.goodput_bps - 1 if best.goodput_ci95 else 0
    if margin >= _NOTABLE_SHARE:
        phrases.append(f"give or take {margin:.0%}")
    for name, one in result.schemes.items():
        if one.goodput_bps < (1 - _NOTABLE_SHARE) * best.goodput_bps:
            phrases.append(f"and {units.bandwidth(one.goodput_bps)} with {name}")
    return ", ".join(phrases) + "."
