"""Log the commands that waited long for one end, for a slow disk, or for a lost segment."""

from dataclasses import dataclass
from enum import Enum, auto
from itertools import compress

import numpy as np

from iscsisync.common.codes import Code
from iscsisync.common.columns import Array, changes, each, following, previous, running_max
from iscsisync.common.events import FRAMES_KEPT, Event, Kind, Moment
from iscsisync.common.spans import Span, SpanIndex
from iscsisync.diagnosis.latency.waits import Waits
from iscsisync.diagnosis.series import CommandClass, CommandRows
from iscsisync.iscsi import header as h
from iscsisync.pipeline.dissector import Chunk
from iscsisync.scsi import cdb
from iscsisync.scsi.commands import Commands
from iscsisync.scsi.timeouts import QUICK_NS, expected_timeout_ns
from iscsisync.tcp.positions import direction_of, on_timeline, position_in

SLOW_DISK_NS = 25 * 10**6  # twice a spinning disk's seek and turn
# Loss and a slow disk have no sharp start or end. They are taken to continue over a shorter pause.
LULL_NS = 10**9
SLOW_FLUSH_NS = 250 * 10**6
STALL_NS = 150 * 10**6  # users notice a wait this long, and a healthy busy system seldom has one
_JUMBO_BYTES = 9000


class Manner(Enum):
    """How an end kept a command waiting."""

    IDLE = auto()
    SHUT_WINDOW = auto()
    SMALL_WINDOW = auto()
    DELAYED_ACK = auto()


@dataclass(frozen=True, slots=True, kw_only=True)
class LongWait(Kind):
    """The event that one end kept a command waiting for longer than such a command should take."""

    manner: Manner
    operation: str  # the command's name, such as READ(10)
    outcome: int  # an `Outcome`
    is_answered: bool  # the target did send a status in the end
    answer_bytes: int  # the size of the first segment of the command's answer
    is_proven: bool  # the capture rules out a queue on the way
    behind: str  # the name of a long command that this one waited behind, or ""


def slow_in_array(rows: CommandRows) -> Array:
    """Return a mask of the reads, writes and flushes that a disk served slowly."""
    least_ns = np.where(rows.command_class == CommandClass.FLUSHES, SLOW_FLUSH_NS, SLOW_DISK_NS)
    is_slow = rows.array - rows.delayed_ack >= least_ns * rows.count
    return np.asarray(is_slow & (rows.command_class <= CommandClass.FLUSHES))


def log_delays(commands: Commands, waits: Waits, figures: CommandRows, chunk: Chunk) -> None:
    rows = np.flatnonzero(np.maximum(waits.array, waits.host) >= QUICK_NS)
    _log_long_waits(commands[rows], waits[rows], chunk)
    _log_stretches(Code.SLOW_DISK, commands, slow_in_array(figures), waits.array, chunk)
    _log_stretches(Code.LOSS_WAIT, commands, waits.loss > waits.turn, waits.loss, chunk)
    is_io = figures.command_class <= CommandClass.WRITES
    for end, waited_ns in ((h.TARGET, waits.array), (h.INITIATOR, waits.host)):
        is_stalled = is_io & (waited_ns - waits.small_window - waits.delayed_ack >= STALL_NS)
        _log_stretches(Code.STALL, commands, is_stalled, waited_ns, chunk, end)


def _log_long_waits(commands: Commands, waits: Waits, chunk: Chunk) -> None:
    fields = commands.fields
    read_bytes = np.where(fields["flags"] & h.READS, fields["transfer_length"], 0)
    columns = commands.stream_id, commands.frame, commands.first_ns, commands.end_ns, fields["lun"]
    facts = each(
        commands.operation, commands.device, commands.outcome, commands.has_status, read_bytes
    )
    names = commands.operation_names()
    rows, behind = zip(each(*columns), facts, names, strict=True), _behind(commands, names)
    for row, (where, (operation, device, outcome, is_answered, size), name) in enumerate(rows):
        stream_id, frame, since_ns, until_ns, lun = where
        for end, waited_ns, least_ns in (
            (h.TARGET, int(waits.array[row]), expected_timeout_ns(operation, device)),
            (h.INITIATOR, int(waits.host[row]), QUICK_NS),
        ):
            # With a coarse clock, a retransmission timeout can look like such a wait.
            if waited_ns - int(chunk.blur_ns[stream_id]) >= least_ns:
                kind = LongWait(
                    Code.LONG_WAIT,
                    direction=direction_of(stream_id) ^ end,
                    lun=cdb.lun_number(lun),
                    manner=_manner(waits, row, waited_ns),
                    operation=name or "command",
                    outcome=outcome,
                    is_answered=is_answered,
                    answer_bytes=min(size, _JUMBO_BYTES),
                    is_proven=bool(2 * waits.unproven[row] <= waited_ns),
                    behind=behind[row],
                )
                wait = Event.at(kind, Moment(frame, since_ns), until_ns - since_ns)
                chunk.connection_at(stream_id).events.keep(wait._replace(longest_ns=waited_ns))


def _behind(commands: Commands, names: list[str | None]) -> list[str]:
    """Return, for each command, the name of a long operation (such as UNMAP) that held it up.

    The name is "" if there was none.
    """
    luns = list(each(commands.stream_id, commands.fields["lun"]))
    spans = [Span(*pair) for pair in each(commands.first_ns, commands.end_ns)]
    may_be_long = [
        expected_timeout_ns(*pair) > QUICK_NS for pair in each(commands.operation, commands.device)
    ]
    long = SpanIndex(compress(range(len(spans)), may_be_long), spans.__getitem__)
    behind = []
    for row, span in enumerate(spans):
        # A blocked command ends soon after the command that blocked it.
        late_ns = span.until_ns - span.length_ns // 10
        ahead = (
            other
            for other in long.overlapping(Span(late_ns, late_ns))
            if luns[other] == luns[row] and other != row
        )
        first = next(
            (
                other
                for other in ahead
                if spans[other] <= span and spans[other].until_ns <= span.until_ns
            ),
            None,
        )
        behind.append("" if first is None else names[first] or "")
    return behind


def _manner(waits: Waits, row: int, waited_ns: int) -> Manner:
    for manner, column in (
        (Manner.SHUT_WINDOW, waits.shut_window),
        (Manner.SMALL_WINDOW, waits.small_window),
        (Manner.DELAYED_ACK, waits.delayed_ack),
    ):
        if 2 * column[row] > waited_ns:
            return manner
    return Manner.IDLE


def _log_stretches(
    code: Code,
    commands: Commands,
    wanted: Array,
    waited_ns: Array,
    chunk: Chunk,
    end: int | None = None,
) -> None:
    """Log the delayed commands that the mask `wanted` selects, joining neighbours into one event.

    Commands to one LUN are joined unless a long pause lies between them. `end` names the initiator
    or the target as the cause of the delay; then only commands that overlap in time are joined.
    """
    rows, lull_ns = np.flatnonzero(wanted), LULL_NS if end is None else 0
    if not len(rows):
        return
    luns = commands.fields["lun"][rows]
    order = np.lexsort((commands.first_ns[rows], luns, commands.stream_id[rows]))
    rows, luns = rows[order], luns[order]
    stream_id = commands.stream_id[rows]
    since_ns = commands.first_ns[rows]
    until_ns = commands.end_ns[rows]
    group, origin_ns = position_in(np.cumsum(changes(stream_id, luns))), int(since_ns.min())
    reach = previous(running_max(on_timeline(group, until_ns + lull_ns, origin_ns)), 0)
    first = np.flatnonzero(on_timeline(group, since_ns, origin_ns) > reach)
    stop, frames = following(first, len(rows)), commands.frame[rows].tolist()
    ends = np.maximum.reduceat(np.maximum(since_ns, until_ns), first), since_ns[stop - 1]
    columns = first, stop, stream_id[first], luns[first], since_ns[first], *ends
    longest_ns = np.maximum.reduceat(waited_ns[rows], first)
    for low, high, own, lun, since, until, last, longest in each(*columns, longest_ns):
        kind = Kind(
            code, "", None if end is None else direction_of(own) ^ end, lun=cdb.lun_number(lun)
        )
        kept = sorted(frames[low:high])[:FRAMES_KEPT]
        stretch = Event(kind, Span(since, until), tuple(kept), high - low, longest, last)
        chunk.connection_at(own).events.keep(stretch)
