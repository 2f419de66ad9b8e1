"""Track the gaps in a stream that may hide PDUs, and infer their contents from sequence numbers."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from iscsisync.common.columns import NEVER, Array, changes, following, grown, lookup, previous
from iscsisync.iscsi import header as h
from iscsisync.iscsi.framing.resync.chains import FoundBy
from iscsisync.pipeline.timestamps import TimedPdus
from iscsisync.scsi.task import Pdu, is_after
from iscsisync.tcp.positions import serial_difference, stream_id_of

_TAKE_A_NUMBER = h.opcode_table(
    *(h.NOP_OUT, h.COMMAND, h.TASK_REQUEST, h.TEXT_REQUEST, h.LOGOUT_REQUEST, h.ASYNC, h.REJECT),
    *(h.RESPONSE, h.TASK_RESPONSE, h.LOGIN_RESPONSE, h.TEXT_RESPONSE, h.LOGOUT_RESPONSE),
)
_COUNTING_TAGS = 16  # this many rising tags in a row show an initiator that never reuses one
_SKEW_FRAMES = 4096
_position, _frame = attrgetter("position"), attrgetter("frame")


@dataclass(eq=False, slots=True)
class Gap:
    """A stretch of a stream that may hide PDUs. A number that is not known is None."""

    position: int  # the position of the gap's end
    frame: int
    time_ns: int
    size: int
    first_sn: int | None  # the CmdSN or StatSN that was due when the gap began
    next_sn: int | None  # the CmdSN or StatSN that was due after the gap
    expected_before: int | None  # the ExpStatSN or ExpCmdSN before and after the gap
    expected_after: int | None

    @property
    def hidden(self) -> int | None:
        """Return how many commands or statuses the gap holds, if that is known."""
        if self.first_sn is None or self.next_sn is None:
            return None
        return max(0, serial_difference(self.next_sn, self.first_sn))

    def ends_after(self, command: Pdu) -> bool:
        """Return whether the target had received `command` by the end of this gap in its stream."""
        if command.is_numbered and not command.is_immediate and self.expected_after is not None:
            return is_after(self.expected_after, command.own_sn)
        return self.frame > command.frame


class GapIndex:
    """Each stream's gaps in order, with a binary search for those in a range."""

    def __init__(self) -> None:
        self.by_stream: defaultdict[int, list[Gap]] = defaultdict(list)

    def between(
        self, stream_id: int, after: int = 0, until: int = NEVER, since: Pdu | None = None
    ) -> Iterator[Gap]:
        """Yield a stream's gaps that end between two positions.

        Given `since`, yield only those that end after the target had received that command.
        """
        gaps = self.by_stream.get(stream_id, [])
        first = bisect_right(gaps, after, key=_position)
        if since:
            first = bisect_left(gaps, True, first, key=lambda gap: gap.ends_after(since))
        return (gaps[row] for row in range(first, bisect_right(gaps, until, key=_position)))

    def forget(self, open_since: Array, ended_stream_ids: list[int]) -> None:
        for stream_id in ended_stream_ids:
            self.by_stream.pop(stream_id, None)
        for stream_id, gaps in list(self.by_stream.items()):
            del gaps[: bisect_left(gaps, int(open_since[stream_id]) - _SKEW_FRAMES, key=_frame)]
            if not gaps:
                del self.by_stream[stream_id]


class Gaps:
    def __init__(self) -> None:
        self.every = GapIndex()
        self.hiding = GapIndex()  # the gaps that may hold a command or a status
        # These are indexed by stream ID. Each value has 1 added, so that 0 means none.
        self._due_sn = self._expected_sn = self._last_tag = np.zeros(0, np.int64)
        self._end = self._rising_tags = np.zeros(0, np.int64)  # rising tags: -1 once a tag fell
        # by stream ID: the frame after the latest gap, or 0
        self.last_frame = np.zeros(0, np.int64)

    def _columns(self) -> tuple[Array, ...]:
        return self._due_sn, self._expected_sn, self._last_tag, self._end, self._rising_tags

    def add(self, pdus: TimedPdus, stream_ids: int) -> list[Gap]:
        """Read the next PDUs, and return the gaps that precede any of them."""
        self._due_sn, self._expected_sn, self._last_tag, self._end, self._rising_tags = (
            grown(column, stream_ids) for column in self._columns()
        )
        stream_id, fields, opcode = stream_id_of(pdus.start), pdus.fields, pdus.opcode
        ping_answer = (opcode == h.NOP_IN) & (fields["tag"] != h.NO_TAG)
        takes = _TAKE_A_NUMBER[opcode] & (fields["first"] & h.IMMEDIATE == 0)
        takes |= pdus.has_status | ping_answer
        numbered = np.flatnonzero((takes | (opcode == h.LOGIN_REQUEST)) & pdus.shows("own_sn"))
        due_sn = fields["own_sn"][numbered].astype(np.int64) + takes[numbered]
        # A header that is truncated before its tag counts as a gap.
        after_gap = (pdus.found_by > FoundBy.START) | ~pdus.shows("tag")
        expected = np.where(pdus.shows("expected_sn"), fields["expected_sn"].astype(np.int64), -1)
        new = self._gaps(pdus, np.flatnonzero(after_gap), numbered, due_sn, expected)
        self.last_frame = grown(self.last_frame, stream_ids)
        np.maximum.at(self.last_frame, stream_id[after_gap], pdus.frame[after_gap])

        last = np.flatnonzero(following(changes(stream_id), True))
        self._end[stream_id[last]] = pdus.end[last]
        self._expected_sn[stream_id[last]] = expected[last] + 1
        last = following(changes(stream_id[numbered]), True)
        self._due_sn[stream_id[numbered[last]]] = due_sn[last] + 1
        commands = np.flatnonzero(opcode == h.COMMAND)
        self._follow_tags(stream_id[commands], fields["tag"][commands].astype(np.int64))
        return new

    def due_sn(self, stream_id: Array | int) -> Array:
        """Return the next CmdSN or StatSN of each stream, or -1."""
        return np.asarray(self._due_sn[stream_id] - 1)

    def expected_sn(self, stream_id: int) -> int | None:
        return _known(int(self._expected_sn[stream_id]) - 1)

    def reuses_tags(self, stream_id: Array | int) -> Array:
        """Return whether each initiator may reuse tags. Steadily rising tags rule that out."""
        return np.asarray(self._rising_tags[stream_id] < _COUNTING_TAGS)

    def forget(self, open_since: Array, ended_stream_ids: list[int]) -> None:
        """Drop the gaps of ended streams, and those before a stream's oldest open command."""
        self.every.forget(open_since, ended_stream_ids)
        self.hiding.forget(open_since, ended_stream_ids)
        for column in (*self._columns(), self.last_frame):
            column[ended_stream_ids] = 0

    def _gaps(
        self, pdus: TimedPdus, rows: Array, numbered: Array, due_sn: Array, expected: Array
    ) -> list[Gap]:
        stream_ids, fields = stream_id_of(pdus.start), pdus.fields
        stream_id, numbered_stream_id = stream_ids[rows], stream_ids[numbered]
        later = np.searchsorted(numbered, rows)
        first_sn = np.where(
            lookup(numbered_stream_id, later - 1, -1) == stream_id,
            lookup(due_sn, later - 1, 0),
            self._due_sn[stream_id] - 1,
        )
        own_sn = fields["own_sn"][numbered].astype(np.int64)
        next_sn = np.where(
            lookup(numbered_stream_id, later, -1) == stream_id, lookup(own_sn, later, 0), -1
        )
        follows = lookup(stream_ids, rows - 1, -1) == stream_id
        before = np.where(follows, expected[rows - 1], self._expected_sn[stream_id] - 1)
        began = np.where(follows, pdus.end[rows - 1], self._end[stream_id])
        size = np.where(began > 0, pdus.start[rows] - began, 0)

        places = pdus.start[rows], pdus.frame[rows], pdus.time_ns[rows], size
        numbers = first_sn, next_sn, before, expected[rows]
        known = (map(_known, column.tolist()) for column in numbers)
        gaps = list(map(Gap, *(column.tolist() for column in places), *known))
        for gap in gaps:
            self.every.by_stream[stream_id_of(gap.position)].append(gap)
            if gap.hidden != 0:
                self.hiding.by_stream[stream_id_of(gap.position)].append(gap)
        return gaps

    def _follow_tags(self, stream_id: Array, tag: Array) -> None:
        first = np.flatnonzero(changes(stream_id))
        stop, own = following(first, len(stream_id)), stream_id[first]
        before = previous(tag, 0)
        before[first] = self._last_tag[own] - 1
        fell = np.logical_or.reduceat(tag <= before, first) | (self._rising_tags[own] < 0)
        self._rising_tags[own] = np.where(fell, -1, self._rising_tags[own] + stop - first)
        self._last_tag[own] = tag[stop - 1] + 1


def _known(number: int) -> int | None:
    return None if number < 0 else number
