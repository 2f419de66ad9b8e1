"""The first pass of `cut`: find the connections, and the safe bytes of each frame."""

import pickle
import tempfile
from collections import defaultdict, deque
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from iscsisync.capture.decode.segments import Segments
from iscsisync.common.byte_ranges import copy_ranges, offsets_of
from iscsisync.common.columns import Array, Table, changes, distinct, each, expand, following
from iscsisync.diagnosis.diagnoser import DiagnosedChunk, Diagnoser
from iscsisync.iscsi import header as h
from iscsisync.pipeline.dissector import Observers
from iscsisync.pipeline.inputs import Input
from iscsisync.pipeline.records import ConnectionRecord
from iscsisync.tcp.history import Copies
from iscsisync.tcp.positions import connection_of, stream_id_of
from iscsisync.workflows.cut.safe import Pieces, SafeBytes

_CHUNKS_KEPT = 3  # PDUs and packets are remembered this long, for retransmissions
_BUCKET_BITS = 15
T = TypeVar("T")


class Patches(NamedTuple):
    """Bytes to put into frames."""

    frame: Array
    at: Array  # the offset in the frame's TCP payload
    size: Array
    data: Array  # the bytes of all patches, end to end


class Renumbered(Table):
    """Frames that the first pass renumbered. Number 0 marks a second capture point's copy."""

    frame: Array
    number: Array


class _Carriers(Table):
    frame: Array
    start: Array
    end: Array  # the end of the captured bytes
    age: Array  # in chunks


class FrameStore(AbstractContextManager["FrameStore[T]"], Generic[T]):
    """Values for runs of frames, kept in a temporary file so that memory stays flat."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._places: defaultdict[int, list[int]] = defaultdict(list)

    def __exit__(self, *_error: object) -> None:
        self._file.close()

    def add(self, bucket: int, value: T) -> None:
        self._places[bucket].append(self._file.tell())
        pickle.dump(value, self._file)

    def around(self, first_frame: int, last_frame: int) -> Iterator[T]:
        """Yield the values for these frames, and perhaps for others. Add none afterwards."""
        for bucket in range(first_frame >> _BUCKET_BITS, (last_frame >> _BUCKET_BITS) + 1):
            for place in self._places.get(bucket, ()):
                self._file.seek(place)
                yield pickle.load(self._file)


def _by_bucket(frames: Array) -> Iterator[tuple[int, Array]]:
    buckets = frames >> _BUCKET_BITS
    return ((bucket, np.flatnonzero(buckets == bucket)) for bucket in distinct(buckets).tolist())


class FirstPass:
    def __init__(
        self, source: Input, patches: FrameStore[Patches] | None, renumbered: FrameStore[Renumbered]
    ) -> None:
        """If `patches` is None, the safe bytes are not worked out."""
        observers = Observers(self._note_numbers, self._note_copies if patches else None)
        self.diagnoser = Diagnoser(source, observers=observers)
        self.dissector = self.diagnoser.dissector
        self._patches, self._renumbered, self.safe = patches, renumbered, SafeBytes()
        self._new: list[_Carriers] = []
        self._carriers = _Carriers.empty()
        self._recent = deque[list[Pieces]](maxlen=_CHUNKS_KEPT)
        self._login_ends: dict[int, int] = {}  # this dictionary and the next are by open connection
        self._last_ns: dict[int, int] = {}
        self.lives: dict[ConnectionRecord, tuple[int, int]] = {}  # both values, once it has ended

    def run(self) -> None:
        for diagnosed in self.diagnoser:
            self._note_lives(diagnosed)
            if self._patches:
                self._place(diagnosed, self._patches)

    def _note_numbers(self, segments: Segments, counted: Segments) -> None:
        if np.array_equal(segments.options_at, counted.options_at):
            return
        order, number = np.argsort(segments.options_at), np.zeros(len(segments), np.int64)
        number[order[np.searchsorted(segments.options_at[order], counted.options_at)]] = (
            counted.frame
        )
        changed = Renumbered(segments.frame, number)[number != segments.frame]
        for bucket, rows in _by_bucket(changed.frame):
            self._renumbered.add(bucket, changed[rows])

    def _note_copies(self, copies: Copies) -> None:
        end = copies.start + copies.captured
        self._new.append(_Carriers(copies.frame, copies.start, end, np.zeros(len(end), np.int8)))

    def _note_lives(self, diagnosed: DiagnosedChunk) -> None:
        pdus = diagnosed.chunk.pdus
        connection = connection_of(stream_id_of(pdus.start))
        logins = np.isin(pdus.opcode, h.LOGINS)
        last = following(changes(stream_id_of(pdus.start)), True)
        for latest, rows, column in (
            (self._login_ends, logins, pdus.last_frame),
            (self._last_ns, last, pdus.last_ns),
        ):
            for index, value in each(connection[rows], column[rows]):
                latest[index] = max(value, latest.get(index, 0))
        for record in diagnosed.chunk.ended:
            index = connection_of(record.stream_id)
            self.lives[record] = self._login_ends.pop(index, 0), self._last_ns.pop(index, 0)

    def _place(self, diagnosed: DiagnosedChunk, store: FrameStore[Patches]) -> None:
        new, self._new = _Carriers.concat(self._new), []
        for pieces in (pieces for earlier in self._recent for pieces in earlier):
            _store_patches(new, pieces, store)
        carriers = _Carriers.concat([self._carriers, new])
        self._recent.append(self.safe.of(diagnosed.chunk, diagnosed.tasks))
        for pieces in self._recent[-1]:
            _store_patches(carriers, pieces, store)

        # An ended connection's stream IDs are reused, so its packets must be forgotten.
        ended = [
            stream.stream_id
            for connection in self.dissector.flows.ended
            for stream in connection.streams
        ]
        stream_ids = stream_id_of(carriers.start)
        is_open = carriers.frame >= diagnosed.chunk.watermark[stream_ids]
        carriers = replace(carriers, age=np.where(is_open, 0, carriers.age + 1))
        self._carriers = carriers[(carriers.age < _CHUNKS_KEPT) & ~np.isin(stream_ids, ended)]
        if ended:
            self.safe.forget(ended)
            for earlier in self._recent:
                earlier[:] = [
                    pieces[~np.isin(stream_id_of(pieces.start), ended)] for pieces in earlier
                ]


def _store_patches(carriers: _Carriers, pieces: Pieces, store: FrameStore[Patches]) -> None:
    """Store the safe bytes that each packet carries, as patches for its frame."""
    first = np.searchsorted(pieces.start + pieces.size, carriers.start, "right")
    row, piece = expand(first, np.maximum(first, np.searchsorted(pieces.start, carriers.end)))
    start = np.maximum(carriers.start[row], pieces.start[piece])
    size = np.minimum(carriers.end[row], pieces.start[piece] + pieces.size[piece]) - start
    frame, at = carriers.frame[row], start - carriers.start[row]
    data_at = pieces.data_at[piece] + start - pieces.start[piece]
    for bucket, rows in _by_bucket(frame):
        data = np.empty(int(size[rows].sum()), np.uint8)
        copy_ranges(data, offsets_of(size[rows]), pieces.data, data_at[rows], size[rows])
        store.add(bucket, Patches(frame[rows], at[rows], size[rows], data))
