"""Rows as they come: fixed columns, CSV, JSON lines or one JSON array."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from iscsisync.base import units
from iscsisync.report.formats import csv_text
from iscsisync.study.rows import COMMAND_FIELDS, PDU_FIELDS, Row


@dataclass(frozen=True)
class Listing:
    fields: Sequence[str]
    # Widths are fixed, because the rows to come are not known when the first are printed.
    line: str
    headers: Sequence[str]
    cells: Callable[[Row], Sequence[object]]  # those after the frame and the time


def _pdu_cells(row: Row) -> Sequence[object]:
    notes = [
        f"{kind} digest {row[f'{kind}_digest']}"
        for kind in ("header", "data")
        if row[f"{kind}_digest"] not in (None, "good")
    ]
    notes += ["header cut short"] * (not row["header_complete"])
    found = ", ".join([row["found_by"], *notes])
    return (
        row["src"],
        row["dst"],
        row["tcp_seq"],
        row["name"],
        row["task_tag"],
        row["data_length"],
        found,
    )


def _command_cells(row: Row) -> Sequence[object]:
    latency = hole = None
    if row["latency_s"] is not None:
        latency = ">" * (not row["latency_exact"]) + units.duration(row["latency_s"])
        hole = units.duration(row["hole_s"])
    status = row["status"] + (
        f": {row['sense_key']}, {row['additional_sense']}" if row["sense_key"] else ""
    )
    return (
        row["end_frame"],
        row["lun"],
        row["operation"],
        row["lba"],
        row["bytes"],
        latency,
        hole,
        status,
    )


PDUS = Listing(
    PDU_FIELDS,
    "{:>8} {:>10}  {:<21} {:<21} {:>10}  {:<15} {:<10} {:>7}  {}",
    ("frame", "time", "source", "destination", "TCP seq", "PDU", "task tag", "data", "found by"),
    _pdu_cells,
)
COMMANDS = Listing(
    COMMAND_FIELDS,
    "{:>8} {:>10} {:>8} {:>3}  {:<17} {:>10} {:>8} {:>9} {:>8}  {}",
    ("frame", "time", "answer", "LUN", "operation", "LBA", "bytes", "latency", "in hole", "status"),
    _command_cells,
)


def render(
    listing: Listing, parts: Iterable[list[Row]], form: str, start_time: Callable[[], float]
) -> Iterator[str]:
    """Nothing is given before the first part, so that unreadable input leaves no stray header."""
    begun = False
    for rows in filter(None, parts):
        yield _opening(listing, form) if not begun else ",\n" * (form == "json")
        begun = True
        if form == "csv":
            yield csv_text(row.values() for row in rows)
        elif form == "table":
            yield "".join([_line(listing, row, start_time()) for row in rows])
        else:
            yield (",\n" if form == "json" else "\n").join(map(json.dumps, rows)) + "\n" * (
                form == "jsonl"
            )
    if form == "json":
        yield "\n]\n" if begun else "[]\n"
    elif not begun:
        yield _opening(listing, form)


def _opening(listing: Listing, form: str) -> str:
    header = listing.line.format(*listing.headers) + "\n"
    return {"table": header, "csv": csv_text([listing.fields]), "json": "[\n", "jsonl": ""}[form]


def _line(listing: Listing, row: Row, start_time: float) -> str:
    cells = ["-" if cell is None else cell for cell in listing.cells(row)]
    return listing.line.format(row["frame"], f"{row['time'] - start_time:.6f}", *cells) + "\n"
