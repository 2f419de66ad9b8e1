"""Drive a capture through the layers up to here, and hand on what has settled."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from iscsisync.base import limits
from iscsisync.capture.frames import Batch, join_batches
from iscsisync.capture.reader import CaptureReader
from iscsisync.iscsi.accounts import Account, ConnectionRecord, Leftovers
from iscsisync.iscsi.closing import connection_record, note_leftover
from iscsisync.iscsi.conversation import Conversation
from iscsisync.iscsi.log import Log
from iscsisync.iscsi.tracer import Pace, Traced, Tracer
from iscsisync.packets.decoder import Decoder
from iscsisync.tcp.endpoints import Selection
from iscsisync.tcp.flows import Flows
from iscsisync.tcp.ledger import Ledger
from iscsisync.tcp.tallies import Tallies
from iscsisync.tcp.tracker import Tracker

EXCERPT_ROWS = 48_000  # sightings and PDUs to gather before settling
_ROWS_A_FLOW = 12
_EXCERPT_ENDINGS = 2000  # or so many ended connections, which hold their slots until then
_BYTES_A_FLOW, _MAX_BATCH_BYTES = 8 << 10, 32 << 20
# A search waits for a full window, but not while this much of the capture goes by.
_PATIENCE_BYTES, _PATIENCE_A_CONNECTION = 32 << 20, 64 << 10
_PATIENCE_NS = 5 * 10**9


@dataclass
class Excerpt(Traced):
    """Slots name the same streams until their connection has been listed in `ended`."""

    ended: list[ConnectionRecord]
    last_frame: int
    last_ns: int


class Dissector:
    """Iterate for the excerpts; afterwards the attributes describe the capture as a whole."""

    def __init__(
        self,
        reader: CaptureReader,
        selection: Selection,
        log: Log | None = None,
        pace: Pace = Pace.PATIENT,
    ) -> None:
        self.reader, self.decoder = reader, Decoder()
        self.flows = Flows(selection, self._listen)
        self.leftovers = Leftovers()
        self.forced = False  # a limit made bytes settle early
        self._log, self._pace = Log() if log is None else log, pace
        self._tallies = Tallies()
        self._tracker, self._ledger = Tracker(self.flows, self._tallies), Ledger(self._tallies)
        self.tracer = Tracer(self.flows, self._ledger, self._log)
        self._stirred: set[int] = set()  # connections, by first slot, that got bytes while lost
        self._stalled: dict[int, tuple[int, int]] = {}  # and since when: bytes read, time
        self._read_bytes = self._last_frame = self._last_ns = 0

    def __iter__(self) -> Iterator[Excerpt]:
        for batch in self._batches():
            frames = batch.frames
            self._read_bytes += int(frames.captured_bytes.sum())
            self._last_frame, self._last_ns = int(frames.number[-1]), int(frames.time_ns[-1])
            for sightings in self._tracker.track(*self.decoder.decode(batch)):
                self._ledger.add(sightings)
            self._recover()
            gathered = self._ledger.new_rows + len(self._log)
            least = (
                0
                if self._pace is Pace.PROMPT
                else EXCERPT_ROWS + _ROWS_A_FLOW * len(self.flows.streams)
            )
            due = gathered >= max(least, self._ledger.open_rows // 2)
            if due or len(self.flows.ended) >= _EXCERPT_ENDINGS:
                yield from self._excerpt(self._relieve())
        for connection in self.flows.live():
            self.flows.end(connection)
        yield from self._excerpt(self._pace)

    def _batches(self) -> Iterator[Batch]:
        """Python works once a flow and batch, so with thousands of flows the batches must grow."""
        gathered, size = [], 0
        for batch in self.reader:
            gathered.append(batch)
            size += len(batch.buffer)
            wanted = min(_BYTES_A_FLOW * len(self.flows.streams), _MAX_BATCH_BYTES)
            frames = sum(len(part.frames) for part in gathered)
            if size >= wanted or frames >= EXCERPT_ROWS or self._pace is Pace.PROMPT:
                batch, gathered, size = join_batches(gathered), [], 0
                yield batch
        if gathered:
            yield join_batches(gathered)

    def _listen(self, slot: int, expected: bool) -> Conversation:
        return Conversation(self._log, partial(self._stirred.add, slot), expected)

    def _recover(self) -> None:
        overdue = set()
        patience_bytes = min(
            _PATIENCE_BYTES + _PATIENCE_A_CONNECTION * len(self._stalled), limits.FRAMER_BYTES // 2
        )
        for slot, (read_bytes, time_ns) in self._stalled.items():
            if (
                self._read_bytes - read_bytes < patience_bytes
                and self._last_ns - time_ns < _PATIENCE_NS
            ):
                break
            overdue.add(slot)
        for slot in sorted(self._stirred | overdue):
            connection = self.flows.by_slot[slot >> 1]
            if connection.listener.recover(hurry=slot in overdue) or slot in overdue:
                self._stalled.pop(slot, None)
            else:
                self._stalled.setdefault(slot, (self._read_bytes, self._last_ns))
            verdict = connection.listener.is_iscsi
            if verdict is False or (verdict is None and all(s.closed for s in connection.streams)):
                self.flows.end(connection, ignore=verdict is False)
        self._stirred.clear()

    def _relieve(self) -> Pace:
        """Where too much is waiting, stop waiting."""
        rows = self._ledger.open_rows > limits.UNSETTLED_SEGMENTS
        live = self.flows.live()
        held = sum(n.framer.window.size for c in live for n in c.listener.navigators)
        if not rows and held <= limits.FRAMER_BYTES:
            return self._pace
        for connection in live:
            for stream in connection.streams:
                while rows and stream.held_bytes:
                    stream.force_hole(int(self._tallies["acked"][stream.slot]))
            connection.listener.recover(final=True)
            self.forced |= bool(connection.listener.is_iscsi)
            if not connection.listener.is_iscsi:
                self.flows.end(connection, ignore=True)
        return Pace.FORCED if rows else self._pace

    def _excerpt(self, pace: Pace) -> Iterator[Excerpt]:
        ended, acked, ends = self.flows.ended, self._tallies["acked"], dict[int, int]()
        for connection in ended:
            stream_ends = {s.slot: s.finish(int(acked[s.slot])) for s in connection.streams}
            if connection.listener.is_iscsi is not False:
                connection.listener.recover(final=True)
            kept = connection.listener.is_iscsi and connection.listener.pdus
            ends |= stream_ends if kept else dict.fromkeys(stream_ends, 0)
        traced = self.tracer.trace(pace, self._last_frame, ends)

        records, tallies = [], self._tallies.take(list(ends))
        for index, connection in enumerate(ended):
            slots = [stream.slot for stream in connection.streams]
            self._stirred.discard(slots[0])
            self._stalled.pop(slots[0], None)
            accounts = [self.tracer.accounts.pop(slot, Account()) for slot in slots]
            own_ends, own_tallies = (
                [ends[slot] for slot in slots],
                tallies[2 * index : 2 * index + 2],
            )
            if any(own_ends):
                records.append(connection_record(connection, own_ends, accounts, own_tallies))
            else:
                note_leftover(connection, own_tallies, self.leftovers)
        self.flows.reported += len(records)
        yield Excerpt(
            **vars(traced), ended=records, last_frame=self._last_frame, last_ns=self._last_ns
        )
        self.flows.release()
