"""Render runs with limited memory: what each scheme needs, and what happens with less."""

from collections import defaultdict
from collections.abc import Mapping

from iscsisync.common import units
from iscsisync.common.text import in_a_row
from iscsisync.common.units import UNKNOWN, size_range
from iscsisync.output.formats import paragraph, table
from iscsisync.simulation.parameters import SWEEPS
from iscsisync.simulation.sweep.sizing import KEPT_SHARE
from iscsisync.simulation.sweep.statistics import SimulatedFigures
from iscsisync.workflows.simulate.result import Result


def is_searched(result: Result) -> bool:
    return any(figures.needed_buffer_bytes is not None for figures in result.schemes.values())


def is_about_memory(result: Result) -> bool:
    return result.parameters.buffer_bytes is not None or is_searched(result)


def memory_text(results: list[Result], varied: list[str]) -> list[str]:
    others = [key for key in varied if key != "buffer_bytes"]
    limited = [result for result in results if result.parameters.buffer_bytes is not None]
    searched = [result for result in results if is_searched(result)]
    parts = [_limited_table(limited, varied)] if limited else []
    if searched:
        parts.append(_searched_table(searched, others))
    if not others:
        parts.append(paragraph(_needs(searched[0]) if searched else _of_sizes_tried(limited)))
    return parts


def _labels(result: Result, keys: list[str]) -> list[str]:
    return [SWEEPS[key].show(getattr(result.parameters, key)) for key in keys]


def _limited_table(results: list[Result], keys: list[str]) -> str:
    rows = [
        (
            *_labels(result, keys),
            name,
            *_limited_figures(result, name),
        )
        for result in results
        for name in result.schemes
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
    rows = [
        (
            *_labels(result, keys),
            *(name, _need(figures), size_range(figures.needed_buffer_ci95)),
            units.bandwidth(figures.goodput_bps),
            _with_no_buffer(figures),
            units.size(figures.overhead_bytes),
        )
        for result in results
        for name, figures in result.schemes.items()
    ]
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
    schemes, sentences = result.schemes, []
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
    return " ".join(sentences)


def _of_sizes_tried(results: list[Result]) -> str:
    """Return a conclusion that compares each scheme with itself at the largest buffer size."""
    results = sorted(results, key=lambda result: result.parameters.buffer_bytes or 0)
    most = results[-1].schemes
    if not all(result.tells_schemes_apart for result in results):
        return "Too few headers were lost to tell the schemes apart."
    if len(results) == 1 or all(figures.discarded_segments for figures in most.values()):
        by_speed = sorted(most, key=lambda name: most[name].goodput_bps)
        speeds = (
            f"{name} gets {units.bandwidth(most[name].goodput_bps)}"
            for name in dict.fromkeys((by_speed[0], by_speed[-1]))
        )
        size = units.size(results[-1].parameters.buffer_bytes or 0)
        return f"With {size}, {' and '.join(speeds)}. --buffer auto finds what each scheme needs."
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
