import sys
from typing import Any

import click

from iscsisync.cli import options
from iscsisync.cli.help import command
from iscsisync.cli.terminal import show, show_listing

EXAMPLES = """
iscsisync pdus sample_pcaps/reads.pcap.gz | head
iscsisync pdus sample_pcaps/reads.pcap.gz --command 100
iscsisync pdus sample_pcaps/markers-loss.pcap.gz --format csv > pdus.csv
"""


@command(EXAMPLES)
@click.option(
    "--command",
    "command_frame",
    type=click.IntRange(1),
    metavar="FRAME",
    help="List only the PDUs of one SCSI command: the command that starts in this frame, or else "
    "the command that has a PDU in this frame. The table also shows the command's retransmissions "
    "and its completion.",
)
@options.captures()
@options.period
@options.formats("jsonl")
def pdus(command_frame: int | None, form: str, **given: Any) -> None:
    """List iSCSI PDUs.

    Each row has the Wireshark frame number of the PDU's first byte, the header's fields, and how
    the PDU was found. Rows are printed while the capture is being read.
    """
    from iscsisync.output.listings import command_history_text, command_pdu_table, pdu_table
    from iscsisync.workflows.listings.pdus import PduLister

    with options.source(given, bar=not sys.stdout.isatty()) as source:
        lister = PduLister(source, command_frame)
        rows = lister.as_shown(lister.rows())
        show_listing(lister, rows, command_pdu_table if command_frame else pdu_table, form)
    if lister.histories and form == "table":
        show(command_history_text(lister.histories, lister.start_time))
