"""JSON and CSV, and the pieces that text reports share."""

import csv
import io
import json
import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

from iscsisync.common.text import printable

WIDTH = 80
_LABEL_WIDTH = 10

_LONG_LIST = 64
_BEFORE_A_UNIT = re.compile(r"(?<=\d) (?=([KMGT]i)?B\b|[kMG]?bit/s|[mu]?s\b)")
_SIDES = {"l": "left", "r": "right"}


def json_text(document: dict[str, Any]) -> str:
    """Return indented JSON, in which the items of a long list take a line each."""
    entries = []
    for key, value in document.items():
        if isinstance(value, list) and len(value) > _LONG_LIST:
            text = "[\n  " + ",\n  ".join(map(json.dumps, value)) + "\n]"
        else:
            text = json.dumps(value, indent=2)
        entries.append(f'  "{key}": ' + text.replace("\n", "\n  "))
    return "{\n" + ",\n".join(entries) + "\n}\n"


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([map(_cell, row) for row in rows])
    return text.getvalue()


def records_csv(records: Sequence[dict[str, Any]], fields: Sequence[str] = ()) -> str:
    fields = fields or list(records[0])
    return csv_text([fields, *([record[name] for name in fields] for record in records)])


def _cell(value: Any) -> Any:
    """Return a value for CSV, quoted if a spreadsheet would run it as a formula."""
    if not isinstance(value, str):
        return value
    text = printable(value)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def table(rows: Sequence[Sequence[Any]], headers: Sequence[str], alignment: str) -> str:
    """Return the rows as a table. `alignment` has a letter for each column, l or r."""
    import tabulate  # the import takes 25 ms, which JSON and CSV can skip

    tabulate.MIN_PADDING = 0
    sides = [_SIDES[letter] for letter in alignment] if rows else None
    return tabulate.tabulate(rows, headers, "simple", disable_numparse=True, colalign=sides)


def labelled(label: str, text: str) -> str:
    return paragraph(f"{label:<{_LABEL_WIDTH - 1}} {text}", _LABEL_WIDTH)


def paragraph(text: str, indent: int = 0) -> str:
    """Wrap text to the screen's width, without parting a number from its unit."""
    lines = textwrap.fill(
        _BEFORE_A_UNIT.sub("\0", text),
        WIDTH,
        subsequent_indent=" " * indent,
        break_long_words=False,
        break_on_hyphens=False,
    )
    return lines.replace("\0", " ")
