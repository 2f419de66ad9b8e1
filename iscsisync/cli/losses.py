from pathlib import Path
from typing import Any

import click

from iscsisync.cli import options, terminal
from iscsisync.cli.help import command
from iscsisync.cli.outputs import refuse_destroying
from iscsisync.common.errors import NoIscsiError, ParameterError
from iscsisync.common.warnings import WarningMessage

EXAMPLES = """
iscsisync losses sample_pcaps/reads-loss-at-initiator.pcap.gz --worst 5
iscsisync losses sample_pcaps/reads-loss-at-initiator.pcap.gz --episode 1 --plot episode.png
"""


@command(EXAMPLES, has_schemes=True)
@click.option(
    "--worst",
    type=click.IntRange(1),
    metavar="N",
    help="List only the N episodes with the highest length-only peak, worst first.",
)
@click.option(
    "--episode",
    type=click.IntRange(1),
    metavar="N",
    help="Explain episode N segment by segment, instead of listing all episodes.",
)
@options.schemes()
@options.marker_interval
@options.captures()
@options.period
@options.formats("jsonl")
@options.plot("Also draw the episode of --episode, or else the worst, into a PNG or SVG file.")
def losses(
    worst: int | None,
    episode: int | None,
    schemes: tuple[str, ...],
    marker_interval: int,
    form: str,
    plot: Path | None,
    **given: Any,
) -> None:
    """List loss episodes and what each scheme buffered.

    A loss episode starts when a segment arrives behind a hole in the stream, and ends when the
    last hole is filled. Episodes are numbered by their start, and their buffered bytes add up to
    the totals of analyze. With --from and --to, an episode keeps its number and is shown whole.
    """
    from iscsisync.output import losses as output
    from iscsisync.output import plots
    from iscsisync.output.episode_plot import plot_episode
    from iscsisync.output.formats import paragraph
    from iscsisync.workflows.losses.lister import LossLister
    from iscsisync.workflows.losses.log import SchemeChoice

    if worst and episode:
        raise ParameterError("--episode explains one episode and --worst lists several: give one")
    if plot:
        plots.check_plot(plot)
    refuse_destroying({"--plot": plot}, given["capture"])
    choice = SchemeChoice(schemes, marker_interval)
    try:
        with options.source(given) as source:
            lister = LossLister(source, choice, episode)
    except NoIscsiError:
        terminal.show("[]\n" if form == "json" else "")
        raise
    walk = lister.walk() if episode or plot else None
    if episode and walk:
        terminal.show(output.walk_listing(walk, form))
        terminal.warn(lister.warnings)
    else:
        lister.fields, rows = output.episode_fields(lister.schemes), lister.rows(worst)
        if form == "csv":
            rows = (list(map(output.flattened, part)) for part in rows)
        if form == "table":
            terminal.show(paragraph(output.LEGEND) + "\n\n")
        terminal.show_listing(lister, rows, lambda: output.episode_table(lister.schemes), form)
    if plot and walk:
        plot_episode(walk, plot)
    elif plot:
        terminal.warn(
            [WarningMessage("nothing-to-plot", f"there is no loss episode to draw in {plot}")]
        )
