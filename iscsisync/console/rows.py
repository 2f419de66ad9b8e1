"""Print rows while the capture is still being read."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Protocol

from iscsisync.base.errors import NoIscsiError
from iscsisync.base.notices import Notice
from iscsisync.console import terminal

if TYPE_CHECKING:
    from iscsisync.report.rows import Columns, Row


class RowSource(Protocol):
    warnings: list[Notice]

    @property
    def start_time(self) -> float: ...


def show_rows(
    layout: "Columns", parts: Iterator[list["Row"]], form: str, source: RowSource
) -> bool:
    """Print the rows, and return whether anybody read them to the end."""
    from iscsisync.report.rows import render

    try:
        return all(map(terminal.show, render(layout, parts, form, lambda: source.start_time)))
    except NoIscsiError:
        if form == "json":
            terminal.show("[]\n")
        raise
