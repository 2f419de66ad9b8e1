import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import click

from iscsisync.base.errors import NoIscsiError
from iscsisync.cli import options, terminal

if TYPE_CHECKING:
    from iscsisync.report.rows import Listing
    from iscsisync.study.rows import Lister, Row

PDUS_EXAMPLES = """
iscsisync pdus sample_pcaps/reads.pcap.gz | head
iscsisync pdus sample_pcaps/markers-loss.pcap.gz --format csv > pdus.csv
"""
COMMANDS_EXAMPLES = """
iscsisync commands sample_pcaps/reads-loss-at-initiator.pcap.gz --slowest 5
iscsisync commands sample_pcaps/reads.pcap.gz --failed --format jsonl
"""


@click.command()
@options.captures()
@options.formats("jsonl")
def pdus(form: str, **given: Any) -> None:
    """A row a PDU.

    Each row has Wireshark's number of the frame with the PDU's first byte, and says how the PDU was
    found. Rows are printed as the capture is read.
    """
    from iscsisync.report.rows import PDUS

    _list(PDUS, form, given, lambda lister: lister.pdus())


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
    from iscsisync.report.rows import COMMANDS

    _list(COMMANDS, form, given, lambda lister: lister.commands(slowest=slowest, failed=failed))


def _list(
    listing: "Listing",
    form: str,
    given: dict[str, Any],
    parts: Callable[["Lister"], Iterator[list["Row"]]],
) -> None:
    from iscsisync.report.rows import render
    from iscsisync.study.rows import Lister

    with options.source(given, bar=not sys.stdout.isatty()) as source:
        lister = Lister(source)
        try:
            for text in render(listing, parts(lister), form, lambda: lister.start_time):
                if not terminal.show(text):
                    return
        except NoIscsiError:
            terminal.show("[]\n" * (form == "json"))
            raise
    terminal.warn(lister.warnings)
