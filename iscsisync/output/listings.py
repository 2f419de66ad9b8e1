"""Print a listing while the capture is still being read: as a table, CSV, JSON or JSON lines."""

import json
from collections.abc import Callable, Iterable, Iterator
from operator import itemgetter
from typing import NamedTuple

from iscsisync.common import units
from iscsisync.common.period import zone_of
from iscsisync.diagnosis.latency.waits import PARTS
from iscsisync.iscsi import header as h
from iscsisync.output.formats import csv_text
from iscsisync.workflows.listings.commands import CommandLister
from iscsisync.workflows.listings.pdus import CommandHistory
from iscsisync.workflows.listings.rows import Lister, Row

_FRAME, _WHEN = "{:>8} ", "{:>10} {:<15}  "
_FIELD_LABELS = {
    "lun": "LUN ",
    "status": "",
    "cmd_sn": "CmdSN ",
    "stat_sn": "StatSN ",
    "data_sn": "DataSN ",
    "buffer_offset": "offset ",
    "exp_stat_sn": "ExpStatSN ",
    "exp_cmd_sn": "ExpCmdSN ",
    "max_cmd_sn": "MaxCmdSN ",
}
_ACKNOWLEDGING = ("exp_stat_sn", "exp_cmd_sn", "max_cmd_sn")


class Column(NamedTuple):
    """A column of a table. Its width is fixed, since rows are printed before all are known."""

    heading: str
    template: str  # for `str.format`, with the space after the column
    cell: Callable[[Row], object]


def listing_text(
    lister: Lister, parts: Iterable[list[Row]], table: Callable[[], list[Column]], form: str
) -> Iterator[str]:
    """Yield the text of a listing. Nothing precedes the first rows, so an error leaves no header.

    `table` gives the columns after the frame and the time. If it gains columns as more of the
    capture is read, the header is printed again.
    """
    shown: list[Column] = []
    for rows in filter(None, parts):
        columns = table()
        if not shown or (form == "table" and len(columns) != len(shown)):
            yield _opening(lister, columns, form)
        if form == "csv":
            yield csv_text(row.values() for row in rows)
        elif form == "table":
            yield "".join(_lines(lister, columns, rows))
        elif form == "jsonl":
            yield "\n".join(map(json.dumps, rows)) + "\n"
        else:
            yield (",\n" if shown else "") + ",\n".join(map(json.dumps, rows))
        shown = columns
    if form == "json":
        yield "\n]\n" if shown else "[]\n"
    elif not shown:
        yield _opening(lister, table(), form)


def _template(lister: Lister, columns: list[Column]) -> str:
    """Return the format string of a table's line, with no frame if the listing has none."""
    frame = _FRAME if "frame" in lister.fields else "{!s:.0}"
    return frame + _WHEN + "".join(column.template for column in columns)


def _opening(lister: Lister, columns: list[Column], form: str) -> str:
    zone = zone_of(lister.clock(int(lister.start_time) * 10**9))
    headings = ("frame", "time", f"clock {zone}", *(column.heading for column in columns))
    header = _template(lister, columns).format(*headings) + "\n"
    return {"table": header, "csv": csv_text([lister.fields]), "json": "[\n", "jsonl": ""}[form]


def _lines(lister: Lister, columns: list[Column], rows: list[Row]) -> Iterator[str]:
    template, start_time = _template(lister, columns), lister.start_time
    second, time_of_day = -1, ""
    for row in rows:
        row_second, micros = divmod(round(row["time"] * 10**6), 10**6)
        if row_second != second:
            second = row_second
            time_of_day = f"{lister.clock(second * 10**9):%H:%M:%S}"
        when = (
            row.get("frame") or "-",
            f"{row['time'] - start_time:.6f}",
            f"{time_of_day}.{micros:06}",
        )
        cells = ["-" if (cell := column.cell(row)) is None else cell for column in columns]
        yield template.format(*when, *cells).rstrip() + "\n"


def event_table() -> list[Column]:
    return [
        Column("initiator", "{:<21} ", itemgetter("initiator")),
        Column("target", "{:<21} ", itemgetter("target")),
        Column("problem", "{:>7} ", lambda row: row["problem"] or ""),
        Column("", "{:<7}  ", itemgetter("severity")),
        Column("event", "{}", itemgetter("message")),
    ]


def command_table(lister: CommandLister) -> list[Column]:
    """Return the columns of `commands`. The path is named only if the capture has several."""
    path = [
        Column("host", "{:<15} ", lambda row: lister.hosts[row["initiator"]]),
        Column("portal", "{:<21} ", itemgetter("target")),
    ]
    return [
        *(path if lister.has_several_paths else ()),
        Column("answer", "{:>8} ", itemgetter("end_frame")),
        Column("LUN", "{:>3}  ", itemgetter("lun")),
        Column("operation", "{:<17} ", itemgetter("operation")),
        Column("LBA", "{:>10} ", itemgetter("lba")),
        Column("bytes", "{:>8} ", itemgetter("bytes")),
        Column("total", "{:>9}  ", _total_time),
        Column("mostly", "{:<12} ", largest_part),
        Column("status", "{}", status_words),
    ]


def _total_time(row: Row) -> str | None:
    if row["total_s"] is None:
        return None
    return ("" if row["total_exact"] else ">") + units.duration(row["total_s"])


def pdu_table() -> list[Column]:
    return [
        Column("source", "{:<21} ", itemgetter("src")),
        Column("destination", "{:<21} ", itemgetter("dst")),
        Column("TCP seq", "{:>10}  ", itemgetter("tcp_seq")),
        Column("PDU", "{:<15} ", itemgetter("name")),
        Column("task tag", "{:<10} ", itemgetter("task_tag")),
        Column("data", "{:>7}  ", itemgetter("data_length")),
        Column("found by", "{:<8} ", itemgetter("found_by")),
        Column("flags", "{:<5}  ", itemgetter("flags")),
        Column("fields", "{}", _pdu_fields),
    ]


def command_pdu_table() -> list[Column]:
    """Return the columns of `pdus --command`, which fit a terminal of 120 columns."""
    return [
        Column("from", "{:<9} ", lambda row: h.SENDERS[h.sender_of(int(row["opcode"], 16))]),
        Column("PDU", "{:<15} ", itemgetter("name")),
        Column("data", "{:>7}  ", itemgetter("data_length")),
        Column("fields", "{}", lambda row: _pdu_fields(row, is_brief=True)),
    ]


def command_history_text(histories: list[CommandHistory], start_time: float) -> str:
    """Return the lines under `pdus --command`: the retransmissions and each command's end."""
    lines = []
    for history in histories:
        for sender, frame, size, again in history.retransmissions:
            first = f"of frame {frame}" if frame else "whose first copy the capture lacks"
            lines.append(
                f"In frame {again}, the {h.SENDERS[sender]} retransmits {size:,} bytes {first}."
            )
        end = f"in frame {history.end_frame} at {history.end_ns / 1e9 - start_time:.6f} s"
        how = "completed" if history.is_answered else "was given up on"
        lines.append(
            f"The command of frame {history.frame} {how} {end}, "
            f"after {units.lasting(history.total_ns)}."
        )
    return "\n" + "".join(f"{line}\n" for line in lines)


def _pdu_fields(row: Row, *, is_brief: bool = False) -> str:
    """Return the header fields that matter for a PDU's opcode, and any fault of its digests."""
    is_data = row["data_sn"] is not None and row["status"] is None
    phrases = [
        f"{label}{row[name]}"
        for name, label in _FIELD_LABELS.items()
        if row[name] is not None and not ((is_data or is_brief) and name in _ACKNOWLEDGING)
    ]
    for kind in ("header", "data"):
        if row[f"{kind}_digest"] not in (None, "good"):
            phrases.append(f"{kind} digest {row[f'{kind}_digest']}")
    if not row["header_complete"]:
        phrases.append("header truncated")
    return ", ".join(phrases)


def largest_part(row: Row) -> str | None:
    """Return what the command waited for most, as in `array 97%`."""
    if not row["total_s"]:
        return None
    part = max(PARTS, key=lambda part: row[f"{part}_s"])
    return f"{part} {row[f'{part}_s'] / row['total_s']:.0%}"


def status_words(row: Row) -> str:
    sense = ", ".join(filter(None, (row["sense_key"], row["additional_sense"])))
    words = f"{row['status']}: {sense}" if sense else str(row["status"])
    return f"routine: {words}" if row["routine"] else words
