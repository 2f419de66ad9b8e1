import sys
from typing import Any

import click

from iscsisync.cli import options
from iscsisync.cli.listing import show_listing

EXAMPLES = """
iscsisync commands sample_pcaps/reads-loss-at-initiator.pcap.gz --slowest 5
iscsisync commands sample_pcaps/reads.pcap.gz --failed --format jsonl
"""


@click.command()
@options.captures()
@options.period
@click.option(
    "--slowest",
    type=click.IntRange(1),
    metavar="N",
    help="Only the N that took longest in all, the slowest first.",
)
@click.option(
    "--failed",
    is_flag=True,
    help="Only those with a bad status, or that never got a whole answer. "
    "The table has the routine ones last.",
)
@options.luns
@options.formats("jsonl")
def commands(slowest: int | None, failed: bool, form: str, **given: Any) -> None:
    """A row a SCSI command.

    Each row has the command's status, whether it failed, and its time in all: split into loss,
    path, array, host and unknown. A command that got no answer is told apart from one that a gap or
    the capture's end cut off.
    """
    from iscsisync.output.listings import command_table
    from iscsisync.workflows.listings.commands import Choice, CommandLister

    choice = Choice(slowest, failed, routine_last=failed and form == "table")
    with options.source(given, bar=not sys.stdout.isatty()) as source:
        lister = CommandLister(source)
        show_listing(lister, lister.rows(choice), lambda: command_table(lister), form)
