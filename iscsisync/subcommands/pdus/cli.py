import sys
from typing import Any

import click

from iscsisync.console import options, terminal
from iscsisync.console.rows import show_rows

EXAMPLES = """
iscsisync pdus sample_pcaps/reads.pcap.gz | head
iscsisync pdus sample_pcaps/markers-loss.pcap.gz --format csv > pdus.csv
"""


@click.command()
@options.captures()
@options.period
@options.formats("jsonl")
def pdus(form: str, **given: Any) -> None:
    """A row a PDU.

    Each row has Wireshark's number of the frame with the PDU's first byte, and says how the PDU was
    found. Rows are printed as the capture is read.
    """
    from iscsisync.subcommands.pdus.rows import PDUS, PduLister

    with options.source(given, bar=not sys.stdout.isatty()) as source:
        lister = PduLister(source)
        finished = show_rows(PDUS, lister.rows(), form, lister)
    if finished:
        terminal.warn(lister.warnings)
