"""Print rows while the capture is still being read."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from iscsisync.base.errors import NoIscsiError
from iscsisync.console import terminal

if TYPE_CHECKING:
    from iscsisync.report.rows import Row, RowSource


def show_rows(source: "RowSource", parts: Iterator[list["Row"]], form: str) -> bool:
    """Print the rows, and return whether anybody read them to the end."""
    from iscsisync.report.rows import render

    try:
        return all(map(terminal.show, render(source, parts, form)))
    except NoIscsiError:
        if form == "json":
            terminal.show("[]\n")
        raise
