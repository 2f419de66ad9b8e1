import sys
from typing import Any

import click

from iscsisync.cli import options
from iscsisync.cli.listing import show_listing

EXAMPLES = """
iscsisync events sample_pcaps/outage.pcap.gz
iscsisync events sample_pcaps/outage.pcap.gz --from 1 --to 12 --format jsonl
"""


@click.command()
@options.captures()
@options.period
@options.luns
@options.formats("jsonl")
def events(form: str, **given: Any) -> None:
    """A row an event: the story of the sessions.

    Connections, logins, stalls, unanswered pings, closes, commands sent again and errors, in order
    of time, each with its clock time, frame and connection. Repeats are folded into one row.
    A row that belongs to a problem has its number in the list of `analyze`.
    """
    from iscsisync.output.listings import event_table
    from iscsisync.workflows.listings.events import EventLister

    with options.source(given, bar=not sys.stdout.isatty()) as source:
        lister = EventLister(source)
        show_listing(lister, lister.rows(), event_table, form)
