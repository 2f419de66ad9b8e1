"""Print a listing's rows while the capture is still being read."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from iscsisync.base.errors import NoIscsiError
from iscsisync.console import terminal

if TYPE_CHECKING:
    from iscsisync.report.rows import Row
    from iscsisync.subcommands.listing import Lister
    from iscsisync.subcommands.listing_text import Column


def show_listing(
    lister: "Lister", parts: Iterator[list["Row"]], table: Callable[[], list["Column"]], form: str
) -> None:
    """Print the rows of a listing, and then its warnings unless the reader has gone away."""
    from iscsisync.subcommands.listing_text import listing_text

    try:
        was_read = all(map(terminal.show, listing_text(lister, parts, table, form)))
    except NoIscsiError:
        if form == "json":
            terminal.show("[]\n")
        raise
    if was_read:
        terminal.warn(lister.warnings)
