from pathlib import Path
from typing import Any

import click

from iscsisync.base.errors import ParameterError
from iscsisync.console import options, terminal
from iscsisync.console.options import LIST, NUMBER, RATE, SIZE

EXAMPLES = """
iscsisync check sample_pcaps --baseline base.json --update
iscsisync check sample_pcaps --baseline base.json --exact --junit check.xml
iscsisync check sample_pcaps --max-peak markers=64K --max-buffered length-only=10%
"""
_CHOICES = ("marker_interval", "drop_rate", "congestion", "seed", "trials")
_EXITS = {
    "error": terminal.BAD_INPUT,
    "regression": terminal.REGRESSION,
    "no-iscsi": terminal.NO_ISCSI,
}


@click.command()
@options.captures()
@click.option(
    "--baseline", metavar="FILE", type=Path, help="The figures to hold the traces against."
)
@click.option(
    "--update",
    is_flag=True,
    help="Write these traces' figures to the baseline, and keep the others.",
)
@click.option(
    "--tolerance",
    type=RATE,
    help="How much a share or a peak may grow, relative to itself (default: 10%).",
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
    update: bool,
    tolerance: float | None,
    exact: bool,
    max_peak: tuple[tuple[str, int], ...],
    max_buffered: tuple[tuple[str, float], ...],
    jobs: int,
    junit: Path | None,
    form: str,
    **given: Any,
) -> int:
    """Regression gate on captured traces.

    Each file is a trace of its own, and a folder stands for the captures in it. Compares each
    trace's figures, and those of a seeded simulation, with the baseline and with any budgets. New
    digest errors, framing faults and kinds of error finding are regressions. The baseline stores
    the simulation's options.
    """
    from iscsisync.base.files import atomic_write
    from iscsisync.subcommands.check.comparison import Budgets
    from iscsisync.subcommands.check.gate import DEFAULT_TOLERANCE, Gate
    from iscsisync.subcommands.check.render import check_csv, check_junit, check_text

    if exact and tolerance is not None:
        raise ParameterError("--exact leaves no room for --tolerance: give one of them")
    options.refuse_overwriting(junit, (*given["capture"], str(baseline)))
    gate = Gate(
        baseline,
        update,
        None if exact else DEFAULT_TOLERANCE if tolerance is None else tolerance,
        Budgets(dict(max_peak), dict(max_buffered)),
        {name: given[name] for name in _CHOICES if given[name] is not None},
        jobs,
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
