"""Render runs with limited memory: what each scheme needs, and what happens with less."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

from iscsisync.common import units
from iscsisync.common.text import in_a_row
from iscsisync.common.units import UNKNOWN, size_range
from iscsisync.output.formats import paragraph, table
from iscsisync.output.schemes import concluded, overhead_share
from iscsisync.placement.schemes import SCHEMES
from iscsisync.simulation.parameters import SWEEPS
from iscsisync.simulation.sweep.sizing import KEPT_SHARE
from iscsisync.simulation.sweep.statistics import SimulatedFigures
from iscsisync.workflows.simulate.result import Result


def is_searched(result: Result) -> bool:
    return any(figures.needed_buffer_bytes is not None for figures in result.schemes.values())


def is_about_memory(result: Result) -> bool:
    return result.parameters.buffer_bytes is not None or is_searched(result)


def memory_text(results: list[Result], varied: list[str], receiver: str) -> list[str]:
    others = [key for key in varied if key != "buffer_bytes"]
    limited = [result for result in results if result.parameters.buffer_bytes is not None]
    searched = [result for result in results if is_searched(result)]
    parts = []
    if limited:
        parts.append(f"With limited memory at {receiver}:\n{_limited_table(limited, varied)}")
    if searched:
        heading = (
            f"Reassembly memory that {receiver} needs to keep {KEPT_SHARE:.0%} of the goodput:"
        )
        parts.append(f"{heading}\n{_searched_table(searched, others)}")
    if not others:
        parts.append(paragraph(_needs(searched[0]) if searched else _of_sizes_tried(limited)))
    if searched:
        advice = (
            "With this memory the receiver still discards some segments. The memory to never "
            "discard is larger: leave out --buffer to get it."
        )
        parts.append(paragraph(advice))
    return parts


def sweep_rows(results: list[Result], keys: list[str]) -> Iterator[tuple[list[str], Result, str]]:
    """Yield the rows of a table: the swept values, the result and the scheme's name.

    The marker interval changes only `markers`, so each other scheme gets one row for them all.
    """
    rows: dict[tuple[object, ...], dict[tuple[str, str], tuple[list[str], Result, str]]] = {}
    for result in results:
        values = {key: getattr(result.parameters, key) for key in keys}
        point = tuple(value for key, value in values.items() if key != "marker_interval")
        for name in result.schemes:
            labels = [
                "any" if key == "marker_interval" and name != "markers" else SWEEPS[key].show(value)
                for key, value in values.items()
            ]
            rows.setdefault(point, {})[name, " ".join(labels)] = labels, result, name
    for own in rows.values():
        yield from sorted(own.values(), key=lambda row: list(SCHEMES).index(row[2]))


def link_share(goodput_bps: float, result: Result) -> str:
    share = goodput_bps / result.parameters.bandwidth_bps
    return f"{share:.0%}" if share >= 0.01 else units.small_percent(share)


def of_the_link(goodput_bps: float, result: Result) -> str:
    return f"{units.bandwidth(goodput_bps)} ({link_share(goodput_bps, result)} of the link)"


def _limited_table(results: list[Result], keys: list[str]) -> str:
    rows = [
        (*labels, name, *_limited_figures(result, name))
        for labels, result, name in sweep_rows(results, keys)
    ]
    headers = [
        *(SWEEPS[key].label for key in keys),
        "scheme",
        "goodput",
        "give or take",
        "discarded",
        "buffered",
        "peak",
    ]
    return table(rows, headers, "r" * len(keys) + "lrrrrr")


def _limited_figures(result: Result, name: str) -> list[str]:
    scheme = result.schemes[name]
    margin = (
        f"{max(0.01, scheme.goodput_ci95[1] / max(1, scheme.goodput_bps) - 1):.0%}"
        if scheme.goodput_ci95
        else UNKNOWN
    )
    figures = [
        units.bandwidth(scheme.goodput_bps),
        margin,
        f"{scheme.discarded_segments:,}",
        units.small_percent(scheme.buffered_share),
        units.size(scheme.shared_peak_bytes),
    ]
    return figures if result.knows_share(name) else [UNKNOWN] * len(figures)


def _searched_table(results: list[Result], keys: list[str]) -> str:
    rows = []
    for labels, result, name in sweep_rows(results, keys):
        figures = result.schemes[name]
        need = _need(figures), size_range(figures.needed_buffer_ci95)
        goodputs = units.bandwidth(figures.goodput_bps), _with_no_buffer(figures)
        rows.append((*labels, name, *need, *goodputs, overhead_share(figures)))
    headers = ("scheme", "needs", "95% interval", "goodput", "with no buffer", "overhead")
    return table(rows, [*(SWEEPS[key].label for key in keys), *headers], "r" * len(keys) + "lrrrrr")


def _need(figures: SimulatedFigures) -> str:
    return (
        UNKNOWN if figures.needed_buffer_is_rough else units.size(figures.needed_buffer_bytes or 0)
    )


def _with_no_buffer(figures: SimulatedFigures) -> str:
    if figures.needed_buffer_ci95 is None:
        return UNKNOWN
    return units.bandwidth(dict(figures.goodput_by_buffer or ())[0])


def _who_needs(sizes: Mapping[str, int], intervals: Mapping[str, tuple[int, int] | None]) -> str:
    by_need: defaultdict[str, list[str]] = defaultdict(list)
    for name in sorted(sizes, key=sizes.__getitem__, reverse=True):
        need, interval = units.size(sizes[name]) if sizes[name] else "none", intervals.get(name)
        by_need[f"{need} ({size_range(interval)})" if interval and any(interval) else need].append(
            name
        )
    return "; ".join(
        f"{in_a_row(names)} {'needs' if len(names) == 1 else 'need'} {need}"
        for need, names in by_need.items()
    )


def _needs(result: Result) -> str:
    schemes, sentences = {name: result.schemes[name] for name in concluded(result.schemes)}, []
    rough = [name for name, figures in schemes.items() if figures.needed_buffer_is_rough]
    sizes = {name: schemes[name].needed_buffer_bytes or 0 for name in schemes if name not in rough}
    if sizes:
        aim = f"Reassembly memory to keep {KEPT_SHARE:.0%} of the goodput"
        intervals = {name: schemes[name].needed_buffer_ci95 for name in sizes}
        sentences.append(f"{aim}: {_who_needs(sizes, intervals)}.")
    guesses = {
        name: schemes[name].needed_buffer_bytes or 0
        for name in rough
        if schemes[name].needed_buffer_ci95
    }
    if guesses:
        sentences.append(
            f"It may be that {_who_needs(guesses, {})}, but a few timeouts would change that. "
            "More --trials narrow the interval."
        )
    if unmet := [name for name in rough if name not in guesses]:
        sentences.append(f"Too few losses were met to compare {in_a_row(unmet)}.")
    best = max(figures.goodput_bps for figures in schemes.values())
    sentences.append(f"With unlimited memory, goodput is {of_the_link(best, result)}.")
    return " ".join(sentences)


def _of_sizes_tried(results: list[Result]) -> str:
    """Return a conclusion that compares each scheme with itself at the largest buffer size."""
    results = sorted(results, key=lambda result: result.parameters.buffer_bytes or 0)
    most = {name: results[-1].schemes[name] for name in concluded(results[-1].schemes)}
    if not all(result.tells_schemes_apart for result in results):
        return "Too few headers were lost to tell the schemes apart."
    if len(results) == 1 or all(figures.discarded_segments for figures in most.values()):
        speeds = [
            f"{name} gets {of_the_link(most[name].goodput_bps, results[-1])}" for name in most
        ]
        size = units.size(results[-1].parameters.buffer_bytes or 0)
        return f"With {size}, {in_a_row(speeds)}. --buffer auto finds what each scheme needs."
    sizes = {
        name: next(
            result.parameters.buffer_bytes or 0
            for result in results
            if result.schemes[name].goodput_bps >= KEPT_SHARE * best.goodput_bps
        )
        for name, best in most.items()
    }
    aim = f"to keep {KEPT_SHARE:.0%} of the goodput with the largest"
    return f"Of these sizes, {aim}: {_who_needs(sizes, {})}."
