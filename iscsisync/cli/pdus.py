import sys
from typing import Any

import click

from iscsisync.cli import options
from iscsisync.cli.listing import show_listing

EXAMPLES = """
iscsisync pdus sample_pcaps/reads.pcap.gz | head
iscsisync pdus sample_pcaps/reads.pcap.gz --command 100
iscsisync pdus sample_pcaps/markers-loss.pcap.gz --format csv > pdus.csv
"""


@click.command()
@options.captures()
@options.period
@click.option(
    "--command",
    type=click.IntRange(1),
    metavar="FRAME",
    help="Only the PDUs of the command that begins in this frame, or else has a PDU in it.",
)
@options.formats("jsonl")
def pdus(command: int | None, form: str, **given: Any) -> None:
    """A row a PDU.

    Each row has Wireshark's number of the frame with the PDU's first byte, the header's fields, and
    how the PDU was found. Rows are printed as the capture is read.
    """
    from iscsisync.output.listings import pdu_table
    from iscsisync.workflows.listings.pdus import PduLister

    with options.source(given, bar=not sys.stdout.isatty()) as source:
        lister = PduLister(source, command)
        show_listing(lister, lister.rows(), pdu_table, form)
