from pathlib import Path
from typing import Any

import click

from iscsisync.cli import options, terminal
from iscsisync.cli.options import LIST, NUMBER, RATE, SIZE
from iscsisync.common import units
from iscsisync.common.errors import ParameterError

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


def _parse_latency(text: str) -> tuple[str, float]:
    name, _, time = text.rpartition("=")
    if not time.rstrip()[-1:].isalpha():
        raise ParameterError(f"{time!r} has no unit: write it like 50ms")
    return name.strip().lower() or "p99", units.parse_seconds(time)


@click.command()
@options.captures()
@click.option(
    "--baseline", metavar="FILE", type=Path, help="The figures to hold the traces against."
)
@click.option(
    "--against",
    metavar="CAPTURE",
    multiple=True,
    help="An earlier capture to compare with, in place of a baseline; repeat it for each file.",
)
@click.option(
    "--update",
    is_flag=True,
    help="Write these traces' figures to the baseline, and keep the others.",
)
@click.option(
    "--tolerance",
    type=RATE,
    help="How much a loss rate, a share or a peak may grow, relative to itself (default: 10%).",
)
@click.option(
    "--exact", is_flag=True, help="Any change at all is a regression: for files that never change."
)
@click.option(
    "--max-peak", type=SIZE.per_scheme(), **LIST, help="A budget for a scheme's peak buffer."
)
@click.option(
    "--max-buffered",
    type=RATE.per_scheme(),
    **LIST,
    help="A budget for a scheme's buffered share.",
)
@click.option(
    "--max-latency",
    type=options.Quantity("[p99=]time", _parse_latency).many(),
    **LIST,
    help="A budget for reads and for writes: for their p99, or for p50=, p90= or max=.",
)
@click.option("--max-loss", type=RATE, help="A budget for the share of segments lost on any path.")
@click.option("--fail-on-problem", is_flag=True, help="Fail on any problem that analyze finds.")
@click.option(
    "--drop-rate",
    type=RATE,
    help="Of the simulation (default: 1%). If given, budgets apply to the simulation too.",
)
@click.option("--marker-interval", type=SIZE, help="Bytes between markers (default: 8192).")
@click.option("--congestion", type=options.CONGESTION, help="Of the simulation (default: cubic).")
@click.option("--seed", type=NUMBER, help="Of the simulation (default: 1).")
@click.option("--trials", type=NUMBER, help="Of the simulation (default: 10).")
@options.jobs
@click.option(
    "--junit",
    metavar="FILE",
    callback=options.output_file,
    help="Write JUnit XML too, a test case a trace.",
)
@options.formats()
def check(
    baseline: Path | None,
    against: tuple[str, ...],
    update: bool,
    tolerance: float | None,
    exact: bool,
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
    """Regression gate on captured traces.

    Each file is a trace of its own, and a folder stands for the captures in it. A regression is
    a new cause of problem, reads or writes that take twice as long, no I/O, or more loss or
    buffering than chance explains. The baseline also stores a seeded simulation and its options.
    """
    from iscsisync.common.files import atomic_write
    from iscsisync.output.check import check_csv, check_junit, check_text
    from iscsisync.workflows.check.budgets import Budgets
    from iscsisync.workflows.check.gate import DEFAULT_TOLERANCE, Gate

    if exact and tolerance is not None:
        raise ParameterError("--exact leaves no room for --tolerance: give one of them")
    options.refuse_overwriting(junit, (*given["capture"], *against, str(baseline)))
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
