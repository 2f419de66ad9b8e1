"""Print a listing's rows while the capture is still being read."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from iscsisync.cli import terminal
from iscsisync.common.errors import NoIscsiError

if TYPE_CHECKING:
    from iscsisync.output.listings import Column
    from iscsisync.workflows.listings.lister import Lister
    from iscsisync.workflows.listings.rows import Row


def show_listing(
    lister: "Lister", parts: Iterator[list["Row"]], table: Callable[[], list["Column"]], form: str
) -> None:
    """Print the rows of a listing, and then its warnings unless the reader has gone away."""
    from iscsisync.output.listings import listing_text

    try:
        was_read = all(map(terminal.show, listing_text(lister, parts, table, form)))
    except NoIscsiError:
        if form == "json":
            terminal.show("[]\n")
        raise
    if was_read:
        terminal.warn(lister.warnings)
