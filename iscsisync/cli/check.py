from functools import partial
from pathlib import Path
from typing import Any

import click

from iscsisync.cli import options, terminal
from iscsisync.cli.help import command, option
from iscsisync.cli.options import LIST, NUMBER, RATE, SIZE
from iscsisync.cli.outputs import refuse_destroying
from iscsisync.common import units
from iscsisync.common.errors import ParameterError
from iscsisync.simulation.parameters import CONTROLS

EXAMPLES = """
iscsisync check sample_pcaps --baseline base.json --update
iscsisync check sample_pcaps --baseline base.json --exact --junit check.xml
iscsisync check sample_pcaps --max-peak markers=64K --max-buffered length-only=10%
iscsisync check sample_pcaps/reads.pcap.gz --fail-on-problem --max-latency 50ms --max-loss 0.1%
iscsisync check sample_pcaps/reads.pcap.gz --against sample_pcaps/reads-loss-at-initiator.pcap.gz
"""
_CHOICES = ("marker_interval", "drop_rate", "congestion", "seed", "trials")
_EXITS = {
    "error": terminal.BAD_INPUT,
    "regression": terminal.REGRESSION,
    "no-iscsi": terminal.NO_ISCSI,
}
_comparison, _budget, _simulation = (
    partial(option, topic=topic) for topic in ("Comparison", "Budgets", "Simulation")
)


def _parse_latency(text: str) -> tuple[str, float]:
    name, _, time = text.rpartition("=")
    if not time.rstrip()[-1:].isalpha():
        raise ParameterError(f"{time!r} has no unit: write it like 50ms")
    return name.strip().lower() or "p99", units.parse_seconds(time)


@command(EXAMPLES, can_regress=True)
@_comparison(
    "--baseline", metavar="FILE", type=Path, help="JSON file of earlier figures to compare with."
)
@_comparison(
    "--against",
    metavar="CAPTURE",
    multiple=True,
    help="Earlier capture to compare with, instead of a baseline. Repeat it for each of its files.",
)
@_comparison(
    "--update",
    is_flag=True,
    help="Store these captures' figures in the baseline. Its other entries are kept.",
)
@_comparison(
    "--tolerance",
    type=RATE,
    help="Relative growth that is allowed in a loss rate, a buffered share or a peak buffer "
    "(default: 10%).",
)
@_comparison(
    "--exact",
    is_flag=True,
    help="Fail on any change in a figure. Use it for captures that never change.",
)
@_comparison(
    "--fail-on-missing",
    is_flag=True,
    help="Fail if a capture of the baseline is no longer in the folder that is checked.",
)
@_budget(
    "--max-peak",
    type=SIZE.per_scheme(),
    **LIST,
    help="Fail if a scheme's peak buffer exceeds SIZE bytes.",
)
@_budget(
    "--max-buffered",
    type=RATE.per_scheme(),
    **LIST,
    help="Fail if a scheme buffers more than this share of the bytes.",
)
@_budget(
    "--max-latency",
    type=options.Quantity("[p99=]time", _parse_latency).many(),
    **LIST,
    help="Fail if the 99th percentile of read or write latency exceeds TIME, such as 50ms. Put "
    "p50=, p90= or max= before TIME to limit another percentile.",
)
@_budget(
    "--max-loss",
    type=RATE,
    help="Fail if any path loses more than this share of its segments, counting both "
    "directions together.",
)
@_budget("--fail-on-problem", is_flag=True, help="Fail if analyze finds any problem.")
@_simulation(
    "--drop-rate",
    type=RATE,
    help="Share of segments that the simulation drops (default: 1%). If this option is given, the "
    "budgets for schemes apply to the simulation too.",
)
@_simulation("--marker-interval", type=SIZE, help="Bytes between markers (default: 8192).")
@_simulation(
    "--congestion",
    type=click.Choice(CONTROLS, case_sensitive=False),
    help="Congestion control of the simulated sender (default: cubic).",
)
@_simulation("--seed", type=NUMBER, help="Seed for the simulation's random losses (default: 1).")
@_simulation("--trials", type=NUMBER, help="Number of trials in the simulation (default: 10).")
@options.jobs(topic="Simulation")
@options.captures()
@options.output_file(
    "--junit",
    "Also write a JUnit XML report, with one test case per capture. Its folder is created.",
)
@options.formats()
def check(
    baseline: Path | None,
    against: tuple[str, ...],
    update: bool,
    tolerance: float | None,
    exact: bool,
    fail_on_missing: bool,
    max_peak: tuple[tuple[str, int], ...],
    max_buffered: tuple[tuple[str, float], ...],
    max_latency: tuple[tuple[str, float], ...],
    max_loss: float | None,
    fail_on_problem: bool,
    jobs: int,
    junit: Path | None,
    form: str,
    **given: Any,
) -> int:
    """Fail if captures got worse than a baseline.

    Each file is checked by itself, and a folder stands for the captures in it. A regression is a
    new cause of problem, reads or writes that take twice as long, no I/O at all, or more loss or
    buffering than chance explains. The baseline also stores a seeded simulation of each capture.
    """
    from iscsisync.common.files import atomic_write, write_error
    from iscsisync.output.check import check_csv, check_junit, check_text
    from iscsisync.workflows.check.budgets import Budgets
    from iscsisync.workflows.check.gate import DEFAULT_TOLERANCE, Gate

    if exact and tolerance is not None:
        raise ParameterError("--exact leaves no room for --tolerance: give one of them")
    inputs = [*given["capture"], *against, *([str(baseline)] if baseline and not update else [])]
    refuse_destroying({"--baseline": baseline if update else None, "--junit": junit}, inputs)
    is_simulated = baseline or given["drop_rate"] is not None
    for flag, is_given, has_effect, needed in (
        ("--exact", exact, baseline or against, "--baseline or --against"),
        ("--tolerance", tolerance is not None, baseline or against, "--baseline or --against"),
        ("--fail-on-missing", fail_on_missing, baseline, "--baseline"),
        *(
            (f"--{name}", given[name] is not None, is_simulated, "--baseline or --drop-rate")
            for name in ("seed", "trials", "congestion")
        ),
    ):
        if is_given and not has_effect:
            terminal.warn_of_no_effect(flag, needed)
    if junit:
        try:
            junit.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise write_error(junit, error) from error
    gate = Gate(
        baseline,
        update,
        None if exact else DEFAULT_TOLERANCE if tolerance is None else tolerance,
        Budgets(
            dict(max_peak), dict(max_buffered), dict(max_latency), max_loss, not fail_on_problem
        ),
        {name: given[name] for name in _CHOICES if given[name] is not None},
        jobs,
        options.expanded(against),
        fail_on_missing,
    )
    with options.source(given) as source:
        result = gate.run(source)
    if junit:
        with atomic_write(junit) as file:
            file.write(check_junit(result))
    terminal.show_result(result, form, check_csv, check_text)
    terminal.warn(result.warnings)
    for trace in result.traces:
        if trace.message:
            terminal.say("error", trace.message)
    statuses = {trace.status for trace in result.traces}
    return next((code for status, code in _EXITS.items() if status in statuses), terminal.DONE)
