"""Render `losses`: the table of episodes, and the walk through one episode."""

import json
from collections.abc import Iterator
from functools import partial
from operator import itemgetter

from iscsisync.common import units
from iscsisync.common.results import plain
from iscsisync.common.text import count
from iscsisync.output.formats import paragraph, records_csv, table
from iscsisync.output.listings import Column
from iscsisync.workflows.listings.rows import Row
from iscsisync.workflows.losses.log import Episode, EpisodeScheme
from iscsisync.workflows.losses.walk import PduPlace, Walk, WalkedSegment

LEGEND = (
    "Under each scheme are the bytes that it buffered, and after @ the frame at which it regained "
    "sync and placed bytes directly again (- if it never did). --episode N explains one episode."
)
_HOLES_SHOWN = 8


def episode_fields(schemes: list[str]) -> list[str]:
    """Return the columns of the CSV, in which each scheme's figures are flattened."""
    fields = [name for name in Episode.__dataclass_fields__ if name != "schemes"]
    return fields + [
        f"{name}_{key}" for name in schemes for key in EpisodeScheme.__dataclass_fields__
    ]


def flattened(row: Row) -> Row:
    """Return a row with a column for each figure of each scheme."""
    figures = {
        f"{name}_{key}": value for name, own in row["schemes"].items() for key, value in own.items()
    }
    return {key: value for key, value in row.items() if key != "schemes"} | figures


def episode_table(schemes: list[str]) -> list[Column]:
    return [
        Column("episode", "{:>7} ", itemgetter("episode")),
        Column("end frame", "{:>9} ", itemgetter("end_frame")),
        Column("lasted", "{:>8} ", lambda row: units.duration(row["duration_s"])),
        Column("late", "{:>4} ", itemgetter("late_segments")),
        Column("header hit", "{:<10} ", lambda row: "yes" if row["late_headers"] else "no"),
        *(Column(name, "{:>17} ", partial(_scheme_cell, name)) for name in schemes),
        Column(" stream", "{}", lambda row: f" {row['src']} to {row['dst']}"),
    ]


def _scheme_cell(name: str, row: Row) -> str:
    figures = row["schemes"][name]
    return f"{figures['buffered_bytes']:,} @{figures['resync_frame'] or '-'}"


def walk_listing(walk: Walk, form: str) -> str:
    """Return the walk through an episode in any format, with one row per segment."""
    if form == "table":
        return _walk_text(walk)
    rows = plain(walk.segments)
    if form == "json":
        return "[\n" + ",\n".join(map(json.dumps, rows)) + "\n]\n"
    if form == "jsonl":
        return "".join(json.dumps(row) + "\n" for row in rows)
    for row in rows:
        row["headers"] = " ".join(str(pdu["offset"]) for pdu in row["headers"])
        row["markers"] = " ".join(f"{own['offset']}>{own['points_at']}" for own in row["markers"])
        row["urgent_pointers"] = " ".join(map(str, row["urgent_pointers"]))
    return records_csv(list(map(flattened, rows)))


def _walk_text(walk: Walk) -> str:
    episode, names = walk.episode, list(walk.episode.schemes)
    markers = "The markers are those on the wire."
    if walk.marker_interval:
        markers = (
            f"The wire has no markers, so one is assumed every {walk.marker_interval:,} bytes."
        )
    opening = [
        f"Episode {episode.episode}: {episode.src} to {episode.dst}, frames {episode.frame} to "
        f"{episode.end_frame}, {units.duration(episode.duration_s)}.",
        *_holes(walk),
        "Offsets count the stream's bytes, and a range leaves out its end. Under each scheme are "
        "the bytes of the segment that were buffered, and then the bytes held after the segment. "
        f"The rest of the segment was placed directly. {markers}",
    ]
    rows = [
        (
            segment.frame,
            segment.offset,
            segment.length,
            *(f"{own.buffered_bytes} / {own.held_bytes}" for own in segment.schemes.values()),
            "; ".join(_contents(segment)),
        )
        for segment in walk.segments
    ]
    totals = [
        (name, f"{own.buffered_bytes:,}", f"{own.peak_buffer_bytes:,}", own.resync_frame or "never")
        for name, own in episode.schemes.items()
    ]
    parts = [
        "\n".join(map(paragraph, opening)),
        table(rows, ("frame", "offset", "bytes", *names, "holds"), "r" * (3 + len(names)) + "l"),
        table(totals, ("scheme", "buffered bytes", "peak", "regained sync at frame"), "lrrr"),
    ]
    return "\n\n".join(parts) + "\n"


def _holes(walk: Walk) -> Iterator[str]:
    late = sorted((own for own in walk.segments if own.late), key=lambda own: own.offset)
    for segment in late[:_HOLES_SHOWN]:
        held = "They held no PDU header"
        if segment.headers:
            held = f"They held {count(len(segment.headers), 'PDU header')}"
        for pdu in walk.pdus:
            if pdu.header_end <= segment.offset < pdu.end:
                held += f", and began in the body of the PDU at {pdu.offset}-{pdu.end}"
        yield (
            f"The bytes {segment.offset}-{segment.offset + segment.length} were missing until "
            f"frame {segment.frame}. {held}."
        )
    if len(late) > _HOLES_SHOWN:
        yield f"{count(len(late) - _HOLES_SHOWN, 'more segment')} came late, as the table shows."


def _contents(segment: WalkedSegment) -> Iterator[str]:
    if segment.late:
        yield "LATE"
    yield from map(_header, segment.headers)
    for marker in segment.markers:
        yield f"marker at {marker.offset} points to {marker.points_at or 'no known PDU'}"
    for offset in segment.urgent_pointers:
        yield f"urgent pointer to {offset}"


def _header(pdu: PduPlace) -> str:
    return f"header {pdu.offset}-{pdu.header_end} of a PDU to {pdu.end}"
