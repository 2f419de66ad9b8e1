import sys
from typing import Any

from iscsisync.cli import options
from iscsisync.cli.help import command
from iscsisync.cli.terminal import show_listing

EXAMPLES = """
iscsisync events sample_pcaps/outage.pcap.gz
iscsisync events sample_pcaps/outage.pcap.gz --from 1 --to 12 --format jsonl
"""


@command(EXAMPLES)
@options.captures()
@options.period
@options.luns
@options.formats("jsonl")
def events(form: str, **given: Any) -> None:
    """List session events in time order.

    Lists connections, logins, stalls, unanswered pings, closes, resent commands and errors. Each
    row has the clock time, the frame number and the connection. Repeated events share one row. An
    event that belongs to a problem shows the number that `analyze` gives that problem.
    """
    from iscsisync.output.listings import event_table
    from iscsisync.workflows.listings.events import EventLister

    with options.source(given, bar=not sys.stdout.isatty()) as source:
        lister = EventLister(source)
        show_listing(lister, lister.as_shown(lister.rows()), event_table, form)
