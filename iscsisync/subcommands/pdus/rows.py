"""The rows, streamed in the order of their frames, and their table."""

from collections.abc import Iterator, Sequence

from iscsisync.dissection.dissector import Excerpt
from iscsisync.dissection.inputs import Input
from iscsisync.dissection.tracer import Pace
from iscsisync.framing.log import DigestCheck
from iscsisync.framing.search.chains import FoundBy
from iscsisync.iscsi import header as h
from iscsisync.report.rows import Columns, Row, RowBatch, in_order
from iscsisync.subcommands.listing import Lister
from iscsisync.tcp.positions import slot_of

PDU_FIELDS = (
    *("frame", "last_frame", "time", "src", "dst", "tcp_seq", "opcode", "name", "task_tag"),
    *("length", "data_length", "header_digest", "data_digest", "header_complete", "found_by"),
)
_CHECKS = [None if check == DigestCheck.NONE else check.name.lower() for check in DigestCheck]
_FOUND_BY = [way.name.lower() for way in FoundBy]


class PduLister(Lister):
    def __init__(self, source: Input) -> None:
        super().__init__(source, Pace.PROMPT)

    def rows(self) -> Iterator[list[Row]]:
        return in_order(self._parts())

    def _parts(self) -> Iterator[RowBatch]:
        records = []
        for excerpt in self._dissector:
            yield RowBatch(self._pdu_rows(excerpt), int(excerpt.horizon.min()), excerpt.last_frame)
            records += excerpt.ended
            self._note(excerpt)
        self._finish(records)

    def _ends(self, slots: list[int]) -> list[tuple[str, str]]:
        streams = {slot: self._dissector.flows.stream_at(slot) for slot in set(slots)}
        names = {slot: (str(stream.src), str(stream.dst)) for slot, stream in streams.items()}
        return [names[slot] for slot in slots]

    def _pdu_rows(self, excerpt: Excerpt) -> list[Row]:
        pdus, stream_at = excerpt.pdus, self._dissector.flows.stream_at
        if self._focus.has_period:
            pdus = pdus[self._focus.span.holds(pdus.time_ns)]
        slots, opcodes = slot_of(pdus.start).tolist(), pdus.opcode.tolist()
        ends = self._ends(slots)
        starts, tags = (
            zip(pdus.wire_start.tolist(), slots, strict=True),
            pdus.fields["tag"].tolist(),
        )
        columns = (
            pdus.frame.tolist(),
            pdus.last_frame.tolist(),
            [time_ns / 10**9 for time_ns in pdus.time_ns.tolist()],
            [src for src, _ in ends],
            [dst for _, dst in ends],
            [start + (stream_at(slot).shift or 0) & 0xFFFF_FFFF for start, slot in starts],
            [f"0x{opcode:02x}" for opcode in opcodes],
            [h.NAMES[opcode] for opcode in opcodes],
            [
                f"0x{tag:08x}" if shown else None
                for tag, shown in zip(tags, pdus.shows("tag"), strict=True)
            ],
            (pdus.end - pdus.start).tolist(),
            pdus.data_length.tolist(),
            [_CHECKS[check] for check in pdus.header_digest.tolist()],
            [_CHECKS[check] for check in pdus.data_digest.tolist()],
            (pdus.unseen == 0).tolist(),
            [_FOUND_BY[way] for way in pdus.found_by.tolist()],
        )
        return [dict(zip(PDU_FIELDS, values, strict=True)) for values in zip(*columns, strict=True)]


def _pdu_cells(row: Row) -> Sequence[object]:
    notes = [
        f"{kind} digest {row[f'{kind}_digest']}"
        for kind in ("header", "data")
        if row[f"{kind}_digest"] not in (None, "good")
    ]
    if not row["header_complete"]:
        notes.append("header cut short")
    found = ", ".join([row["found_by"], *notes])
    shown = ("src", "dst", "tcp_seq", "name", "task_tag", "data_length")
    return *(row[name] for name in shown), found


PDUS = Columns(
    PDU_FIELDS,
    "{:>8} {:>10}  {:<21} {:<21} {:>10}  {:<15} {:<10} {:>7}  {}",
    ("frame", "time", "source", "destination", "TCP seq", "PDU", "task tag", "data", "found by"),
    _pdu_cells,
)
