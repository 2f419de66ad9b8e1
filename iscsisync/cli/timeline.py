from functools import partial
from pathlib import Path
from typing import Any

import click

from iscsisync.cli import options, terminal
from iscsisync.cli.help import command, option
from iscsisync.cli.outputs import refuse_destroying
from iscsisync.common import units
from iscsisync.common.errors import NoIscsiError

EXAMPLES = """
iscsisync timeline sample_pcaps/outage.pcap.gz
iscsisync timeline sample_pcaps/reads.pcap.gz --interval 50ms --by lun --format csv
iscsisync timeline sample_pcaps/outage.pcap.gz --plot timeline.png
"""


@command(EXAMPLES)
@option(
    "--interval",
    type=options.Quantity("time", units.parse_seconds),
    help="Length of each interval, such as 100ms or 5s (default: a round value that gives about "
    "30 rows).",
)
@option(
    "--by",
    type=click.Choice(["path", "lun"], case_sensitive=False),
    help="Give each path (a host's address and a portal), or each LUN on each path, its own rows.",
)
@options.captures()
@options.period
@options.luns
@options.formats("jsonl")
@options.plot("Also draw throughput, latency, queue depth and loss into a PNG or SVG file.")
def timeline(
    interval: float | None, by: str | None, form: str, plot: Path | None, **given: Any
) -> None:
    """Show throughput, latency and loss over time.

    Prints one row per interval, like iostat: the commands that began in it, their bytes and their
    latency, where most of their time went, the mean queue depth, the round-trip time (RTT), and the
    TCP segments that the network lost.
    """
    from iscsisync.output.plots import check_plot
    from iscsisync.output.timeline import plot_timeline, timeline_table
    from iscsisync.workflows.listings.timeline import TimelineLister

    if plot:
        check_plot(plot)
    refuse_destroying({"--plot": plot}, given["capture"])
    try:
        with options.source(given) as source:
            lister = TimelineLister(source, interval, by)
            rows = lister.rows()
    except NoIscsiError:
        terminal.show("[]\n" if form == "json" else "")
        raise
    terminal.show_listing(lister, iter([rows]), partial(timeline_table, lister.keys), form)
    if plot:
        plot_timeline(rows, lister.keys, lister.start_time, plot)
