import sys
from typing import Any

import click

from iscsisync.cli import options
from iscsisync.cli.help import command
from iscsisync.cli.terminal import show_listing

EXAMPLES = """
iscsisync commands sample_pcaps/reads-loss-at-initiator.pcap.gz --slowest 5
iscsisync commands sample_pcaps/reads.pcap.gz --failed --format jsonl
"""


@command(EXAMPLES)
@click.option(
    "--slowest",
    type=click.IntRange(1),
    metavar="N",
    help="List only the N slowest commands, slowest first.",
)
@click.option(
    "--failed",
    is_flag=True,
    help="List only commands that got a bad status or no complete answer. The table puts routine "
    "failures, such as unit attentions, last.",
)
@options.captures()
@options.period
@options.luns
@options.formats("jsonl")
def commands(slowest: int | None, failed: bool, form: str, **given: Any) -> None:
    """List SCSI commands with their status and latency.

    Each command's total time is split into five parts: waiting for lost segments (loss), for the
    network (path), for the target (array) or for the initiator (host), and unknown. A command that
    got no answer is told apart from a command whose answer is missing from the capture.
    """
    from iscsisync.output.listings import command_table
    from iscsisync.workflows.listings.commands import CommandChoice, CommandLister

    choice = CommandChoice(slowest, failed, routine_last=failed and form == "table")
    with options.source(given, bar=not sys.stdout.isatty()) as source:
        lister = CommandLister(source)
        rows = lister.as_shown(lister.rows(choice))
        show_listing(lister, rows, lambda: command_table(lister), form)
