"""`simulate` as text, or as tidy CSV."""

from collections import defaultdict
from collections.abc import Callable, Iterator

from iscsisync.common import units
from iscsisync.common.results import rounded
from iscsisync.common.text import count, in_a_row
from iscsisync.common.units import UNKNOWN, size_range
from iscsisync.output.formats import labelled, paragraph, records_csv, table
from iscsisync.output.schemes import conclusion, overhead_share
from iscsisync.output.simulate_memory import (
    is_about_memory,
    link_share,
    memory_text,
    of_the_link,
    sweep_rows,
)
from iscsisync.simulation.network.path import QUEUE_BYTES
from iscsisync.simulation.parameters import BY_KEY, SWEEPS
from iscsisync.simulation.sweep.sizing import KEPT_SHARE
from iscsisync.simulation.sweep.statistics import SimulatedFigures
from iscsisync.simulation.trials.intervals import LEAST_FOR_P99
from iscsisync.workflows.simulate.result import NEAR_IDEAL, Result, Simulation

# The columns of the CSV that go at its end, in this order.
_LAST_COLUMNS = (
    "buffer_bytes",
    "connections",
    "running_peak_bytes",
    "typical_start_bytes",
    "goodput_ci95_low",
    "goodput_ci95_high",
    "needed_buffer_is_rough",
    "lost_headers",
    "header_loss_p99_bytes",
    "header_loss_p99_ci95_low",
    "header_loss_p99_ci95_high",
    "needed_buffer_ci95_low",
    "needed_buffer_ci95_high",
    "switch_buffer_bytes",
    "sent_segments",
    "overflowed_segments",
)
_NOTABLE_SHARE = 0.02  # a share of the goodput
_HEAVY_LOSS = 0.001  # storage networks lose less than this
_FULL_WINDOW = 0.9
_SOURCES = {"given": "given", "capture": "from the capture", "default": "default"}
_Columns = dict[str, Callable[[Result, str], str]]  # by heading; each gets a scheme's name


def _share_column(show: Callable[[SimulatedFigures], str]) -> Callable[[Result, str], str]:
    return lambda result, name: show(result.schemes[name]) if result.knows_share(name) else UNKNOWN


_BYTE_COLUMNS: _Columns = {
    "placed\ndirectly": _share_column(lambda figures: units.size(figures.direct_bytes)),
    "\nbuffered": _share_column(lambda figures: units.size(figures.buffered_bytes)),
}
_SHARE_COLUMNS: _Columns = {
    "share\nbuffered": _share_column(lambda figures: units.small_percent(figures.buffered_share)),
    "its 95%\ninterval": _share_column(lambda figures: _interval(figures.buffered_share_ci95)),
    "\noverhead": lambda result, name: overhead_share(result.schemes[name]),
}
_GOODPUT_COLUMN: _Columns = {
    "\ngoodput": lambda result, name: units.bandwidth(result.schemes[name].goodput_bps),
    "of\nlink": lambda result, name: link_share(result.schemes[name].goodput_bps, result),
}
_LOSS_COLUMN: _Columns = {"\nlost": lambda result, _name: units.small_percent(result.loss_rate)}
_PEAK_COLUMN: _Columns = {
    "\npeak": lambda result, name: units.size(result.schemes[name].running_peak_bytes)
}
_MEMORY_COLUMNS: _Columns = {
    "enough for 99%\nof lost headers": lambda result, name: _quoted(result, name),
    "its 95%\ninterval": lambda result, name: (
        size_range(result.schemes[name].header_loss_p99_ci95) if result.is_random else ""
    ),
}
_WAIT_COLUMN: _Columns = {
    "mean time\nin buffer": _share_column(lambda figures: units.duration(figures.mean_wait_s))
}


def _quoted(result: Result, name: str) -> str:
    size = result.schemes[name].header_loss_p99_bytes
    if not result.is_random:
        return "no loss"
    return UNKNOWN if size is None else units.size(size)


def swept(simulation: Simulation) -> list[str]:
    """Return the names of the parameters that take several values."""
    return [
        name
        for name in SWEEPS
        if len({getattr(r.parameters, name) for r in simulation.results}) > 1
    ]


def simulation_csv(simulation: Simulation) -> str:
    """Return CSV with one row per point of the sweep and scheme."""
    records = []
    for result in simulation.results:
        point = {
            **vars(result.parameters),
            **{key: value for key, value in vars(result).items() if key in _LAST_COLUMNS},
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
    return records_csv(rounded(records))


def trial_counts(simulation: Simulation) -> str:
    counts = [result.parameters.trials for result in simulation.results]
    most = count(max(counts), "trial")
    return f"{min(counts):,} to {most}" if min(counts) < max(counts) else most


def simulation_text(simulation: Simulation) -> str:
    results, varied = simulation.results, swept(simulation)
    parts = ["\n".join(_setup(simulation, varied))]
    receiver = f"the {simulation.receiver}"
    if any(map(is_about_memory, results)):
        parts += memory_text(results, varied, receiver)
    else:
        parts += _unlimited(results, varied, receiver)
    if "marker_interval" in varied and "markers" in results[0].schemes:
        parts.append(paragraph(_recommendation(simulation)))
    return "\n\n".join(parts) + "\n"


def _unlimited(results: list[Result], varied: list[str], receiver: str) -> list[str]:
    first, is_random = results[0], any(result.is_random for result in results)
    columns = _SHARE_COLUMNS | _GOODPUT_COLUMN if varied else _BYTE_COLUMNS | _SHARE_COLUMNS
    if varied and first.parameters.switch_buffer_bytes:
        columns = _LOSS_COLUMN | columns
    parts = [_table(results, varied, columns)]
    if not (varied or is_random or any(figures.episodes for figures in first.schemes.values())):
        calm = "No segment overtook another, so nothing was buffered."
        return [*parts, paragraph(f"{calm} {_goodput(first)}")]
    # The peak and the wait are exact for named losses and for a single trial. As estimates they
    # would be noise, because a few timeouts decide the mean wait.
    is_exact = all(result.is_one_trial or not result.is_random for result in results)
    columns = (_MEMORY_COLUMNS if is_random else {}) | (_PEAK_COLUMN if is_exact else {})
    columns |= _WAIT_COLUMN if is_exact and not varied else {}
    heading = f"Reassembly memory that {receiver} needs to never discard a segment:"
    lines = [heading, _table(results, varied, columns)]
    notes = [*_unknown_note(results), *_window_note(results), *_start_note(results)]
    parts.append("\n".join([*lines, *notes]))
    if not varied:
        parts.append(paragraph(f"{_conclusion(first)} {_goodput(first)}"))
    if is_random:
        advice = (
            "Much less memory may do if some segments can be discarded: --buffer auto finds the "
            f"least that keeps {KEPT_SHARE:.0%} of the goodput."
        )
        if "drop_rate" not in varied and first.parameters.drop_rate >= _HEAVY_LOSS:
            advice += (
                " Rarer loss needs more memory, because TCP's window grows larger: "
                "try --drop-rate 0.01%,0.1%,1%."
            )
        parts.append(paragraph(advice))
    return parts


def _recommendation(simulation: Simulation) -> str:
    interval = simulation.recommended_marker_interval
    if interval is None:
        return "No marker interval is recommended: that needs enough lost headers, and no --buffer."
    results = [own for own in simulation.results if own.parameters.marker_interval == interval]
    is_near = all(
        (own.memory_of(own.schemes["markers"]) or 0) <= (1 + NEAR_IDEAL) * own.ideal_memory_bytes
        for own in results
        if own.ideal_memory_bytes is not None
    )
    reason = f"the longest that needs at most {NEAR_IDEAL:.0%} more memory than ideal"
    if not is_near:
        reason = f"it needs the least memory, though none is within {NEAR_IDEAL:.0%} of ideal"
    return (
        f"The recommended marker interval is {units.size(interval)}: {reason}. "
        f"Its overhead is {overhead_share(results[0].schemes['markers'])}."
    )


def _window_note(results: list[Result]) -> Iterator[str]:
    """Yield a note if a scheme's memory is only as large as the receive window allows."""
    full = {
        name: result.parameters.window_bytes
        for result in results
        for name, figures in result.schemes.items()
        if _FULL_WINDOW * result.parameters.window_bytes
        <= (result.memory_of(figures) or 0)
        <= result.parameters.window_bytes
    }
    if full:
        yield paragraph(
            f"For {in_a_row(list(full))}, the figure is simply the TCP receive window of "
            f"{units.size(max(full.values()))}. A larger --window would need more."
        )


def _conclusion(result: Result) -> str:
    schemes = result.schemes
    if not result.tells_schemes_apart:
        return "Too few headers were lost to tell the schemes apart."
    if not result.is_random:
        return conclusion(schemes)
    memories = {
        name: units.size(figures.header_loss_p99_bytes)
        for name, figures in schemes.items()
        if figures.header_loss_p99_bytes is not None
    }
    return conclusion(schemes, memories, "needs {} for 99% of lost headers")


def _table(results: list[Result], varied: list[str], columns: _Columns) -> str:
    rows = [
        (*labels, name, *(show(result, name) for show in columns.values()))
        for labels, result, name in sweep_rows(results, varied)
    ]
    headers = [*(f"\n{SWEEPS[key].label}" for key in varied), "\nscheme", *columns]
    return table(rows, headers, "r" * len(varied) + "l" + "r" * len(columns))


def _goodput(result: Result) -> str:
    """Return a sentence on the best goodput, and on any scheme whose overhead costs much of it."""
    best = max(result.schemes.values(), key=lambda figures: figures.goodput_bps)
    phrases = [f"Goodput is {of_the_link(best.goodput_bps, result)}"]
    margin = best.goodput_ci95[1] / best.goodput_bps - 1 if best.goodput_ci95 else 0
    if margin >= _NOTABLE_SHARE:
        phrases.append(f"give or take {margin:.0%}")
    for name, figures in result.schemes.items():
        if figures.goodput_bps < (1 - _NOTABLE_SHARE) * best.goodput_bps:
            phrases.append(f"and {units.bandwidth(figures.goodput_bps)} with {name}")
    return ", ".join(phrases) + "."


def _unknown_note(results: list[Result]) -> Iterator[str]:
    lost = [
        result.lost_headers
        for result in results
        if result.is_random
        and any(s.header_loss_p99_bytes is None for s in result.schemes.values())
    ]
    if lost:
        yield paragraph(
            f"The 99% figure takes {LEAST_FOR_P99} headers that are lost independently, and a run "
            f"lost {min(lost):,} in all. More --trials would settle it."
        )


def _start_note(results: list[Result]) -> Iterator[str]:
    worst = {
        name: max(r.schemes[name].worst_start_bytes for r in results) for name in results[0].schemes
    }
    if any(worst.values()):
        by_size: defaultdict[str, list[str]] = defaultdict(list)
        for name, size in worst.items():
            by_size[units.size(size)].append(name)
        sizes = "; ".join(f"{size} with {in_a_row(names)}" for size, names in by_size.items())
        yield paragraph(f"A new connection whose first loss hits a header took up to {sizes}.")


def _setup(simulation: Simulation, varied: list[str]) -> Iterator[str]:
    first = simulation.results[0]
    given = first.parameters
    if given.io_size and given.total_size:
        work = f"{given.workload}s"
        if "io_size" not in varied:
            work += f" of {units.size(given.io_size)}"
        if len({result.parameters.total_size for result in simulation.results}) == 1:
            work = f"{units.size(given.total_size)} in {work}"
    else:
        work = (
            f"{count(simulation.streams, 'stream')} of the capture, "
            f"{units.size(first.bytes - first.extra_header_bytes)}"
        )
    if given.total_size and not varied and units.size(first.bytes) != units.size(given.total_size):
        work += f" ({units.size(first.bytes)} with the headers)"
    if (given.connections or 1) > 1 and "connections" not in varied:
        work += (
            f" on {given.connections:,} connections"
            if given.io_size
            else f" in {given.connections:,} copies"
        )
    work += f", queue depth {given.queue_depth}" if given.queue_depth else ""
    if given.max_pdu and "max_pdu" not in varied:
        extra = units.size(first.extra_header_bytes)
        work += f"; PDUs cut to {units.size(given.max_pdu)}, which adds {extra} of headers"
    yield labelled("Workload", work)
    by_source: dict[str, list[str]] = {}
    for name in simulation.sources:
        if name not in varied:
            said = f"{BY_KEY[name].label} {BY_KEY[name].show(getattr(given, name))}"
            by_source.setdefault(simulation.sources[name], []).append(said)
    path = "; ".join(
        f"{', '.join(values)} ({_SOURCES[source]})" for source, values in by_source.items()
    )
    queue = f"a queue of {units.size(QUEUE_BYTES)} that never overflows (assumed)"
    if "switch_buffer_bytes" in varied:
        queue = "a switch buffer"
    elif given.switch_buffer_bytes:
        queue = f"a switch buffer of {units.size(given.switch_buffer_bytes)}"
    yield labelled("Path", f"{path}; {queue}; congestion control {given.congestion}")
    yield labelled("Loss", _losses(simulation, varied))
    if given.buffer_bytes is not None and "buffer_bytes" not in varied:
        yield labelled("Buffer", units.size(given.buffer_bytes))


def _losses(simulation: Simulation, varied: list[str]) -> str:
    first, faults = simulation.results[0], []
    given = first.parameters
    if given.switch_buffer_bytes:
        share = units.small_percent(first.overflowed_segments / max(1, first.sent_segments))
        faults.append("what overflows the switch" if varied else f"{share} overflowed the switch")
    if "drop_rate" not in varied and (given.drop_rate or not (given.drop_segments or faults)):
        faults.append(f"{units.rate(given.drop_rate)} dropped")
    if given.burst:
        faults.append(f"bursts of {given.burst:g}")
    if given.reorder_rate:
        faults.append(f"{100 * given.reorder_rate:g}% reordered by {given.reorder_distance}")
    if given.drop_segments:
        faults.append(f"segment {', '.join(map(str, given.drop_segments))} dropped")
    runs = f"{trial_counts(simulation)}, seed {simulation.seed}"
    if not varied:
        lost = first.dropped_segments + first.overflowed_segments
        dropped = count(lost, "segment was", "segments were")
        runs += f". {dropped} dropped; {first.lost_headers:,} of them held a PDU header"
    if any(result.probes for result in simulation.results):
        runs += ". Rare losses were aimed at headers more often, and weighted to match"
    return "; ".join(filter(None, (", ".join(faults), runs))) + "."


def _interval(shares: tuple[float, float] | None) -> str:
    if shares is None:
        return UNKNOWN
    return "-".join(map(units.small_percent, shares)).replace("%-", "-")
