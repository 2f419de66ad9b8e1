import sys
from typing import Any

import click

from iscsisync.console import options, terminal
from iscsisync.console.rows import show_rows

EXAMPLES = """
iscsisync commands sample_pcaps/reads-loss-at-initiator.pcap.gz --slowest 5
iscsisync commands sample_pcaps/reads.pcap.gz --failed --format jsonl
"""


@click.command()
@options.captures()
@click.option(
    "--slowest",
    type=click.IntRange(1),
    metavar="N",
    help="Only the N with the greatest latency, the slowest first.",
)
@click.option(
    "--failed", is_flag=True, help="Only those with a bad status, or known to have got no answer."
)
@options.formats("jsonl")
def commands(slowest: int | None, failed: bool, form: str, **given: Any) -> None:
    """A row a SCSI command.

    Each row has the command's status and latency, and how much of that it spent behind a TCP hole:
    that part was the network, not the array. A command that got no answer is told apart from one
    that a gap or the capture's end cut off.
    """
    from iscsisync.subcommands.commands.rows import COMMANDS, CommandLister

    with options.source(given, bar=not sys.stdout.isatty()) as source:
        lister = CommandLister(source)
        finished = show_rows(COMMANDS, lister.rows(slowest=slowest, failed=failed), form, lister)
    if finished:
        terminal.warn(lister.warnings)
