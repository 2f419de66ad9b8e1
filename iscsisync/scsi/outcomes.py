"""Decide how a task ended, or that it is too early to tell."""

from dataclasses import dataclass
from enum import IntEnum
from itertools import takewhile

from iscsisync.common.columns import NEVER
from iscsisync.common.events import Moment
from iscsisync.iscsi import header as h
from iscsisync.scsi.cdb import READS, Device
from iscsisync.scsi.follower import gaps_with_its_status
from iscsisync.scsi.gaps import Gap, Gaps
from iscsisync.scsi.task import Pdu, State, Task, is_after
from iscsisync.scsi.timeouts import QUICK_NS, expected_timeout_ns
from iscsisync.tcp.analysis.arrivals import OUTAGE_NS
from iscsisync.tcp.positions import peer_of

# At the capture's end, a command is overdue after OVERDUE_NS. If later commands were answered, it
# is overdue after this factor times the slowest answer. It is never overdue before its expected
# timeout.
OVERDUE_NS, _OVERDUE_FACTOR = 5 * 10**9, 4
NOT_KNOWN = Moment(NEVER, NEVER)


class Outcome(IntEnum):
    ANSWERED = 0
    NO_ANSWER = 1
    ABORTED = 2
    GAP = 3  # the answer may lie in bytes that the capture lacks
    CAPTURE_END = 4
    REJECTED = 5
    INTERRUPTED = 6  # the initiator never got its data and status whole

    @property
    def word(self) -> str:
        return self.name.lower().replace("_", "-")


@dataclass(eq=False, slots=True)
class Ending:
    outcome: Outcome
    waited_until: Moment | None  # None means until the task's last PDU
    over_at: Moment = NOT_KNOWN  # from when the target is certainly done with the task
    lacks_data: bool = False


@dataclass(eq=False, slots=True)
class Circumstances:
    """What is known of the connection that a task belongs to."""

    watermark: int  # every PDU before this frame has been seen
    slowest_ns: int
    last_answered_frame: int
    bad_digests: list[int]  # positions in the target's stream
    expected_stat_sn: int | None  # the initiator's latest ExpStatSN
    ignores_cmd_sn: bool
    blur_ns: int  # the possible error in a time
    # The fields below are known only once the connection has ended.
    end: Moment | None = None  # the end of the capture, or where we stopped following
    dropped_at: Moment | None = None  # when the connection was closed, or a login replaced it
    replaced_at: Moment | None = None
    undelivered_from: int = NEVER  # a position in the target's stream
    is_stuck: bool = False  # bytes were stuck in either direction
    blocked_until_ns: int = 0  # the end of its last outage
    window_shut_until_ns: int = 0  # until when the initiator's TCP window kept answers back
    flowed_until_ns: int = 0  # when the last data of any command passed
    has_logged_out: bool = False
    hides_close: bool = False  # a login replaced the connection, and the capture lacks its close
    hides_tail: bool = False  # the target's last bytes are missing or unframed


def ending_of(task: Task, around: Circumstances, gaps: Gaps) -> Ending | None:
    """Return how a task ended, or None if the capture may still show more of it."""
    last = task.ended_by or task.given_up
    if around.end is None and not (last and last.frame < around.watermark):
        return None
    if task.status:
        return _answered(task, task.status, around, gaps)
    if task.ended_by:
        outcome = Outcome.REJECTED if task.state is State.REJECTED else Outcome.ABORTED
        may_be_retried = task.state is State.REJECTED and not (around.end or task.given_up)
        return None if may_be_retried else Ending(outcome, task.ended_by.at, task.ended_by.at)
    return _unanswered(task, around, gaps)


def _answered(task: Task, status: Pdu, around: Circumstances, gaps: Gaps) -> Ending | None:
    end, dropped_at = around.end, around.dropped_at
    if (
        end
        and status.stream_id == peer_of(task.allegiance)
        and status.wire_end > around.undelivered_from
    ):
        too_soon = not dropped_at and end.time_ns - status.time_ns < OUTAGE_NS + around.blur_ns
        outcome = Outcome.CAPTURE_END if too_soon else Outcome.INTERRUPTED
        return Ending(outcome, dropped_at or end, status.at)

    # After a bad digest an initiator may ask for the PDU again, or drop all that follows it.
    taken = around.expected_stat_sn is not None and is_after(around.expected_stat_sn, status.own_sn)
    in_doubt = not taken and any(position <= status.start for position in around.bad_digests)
    if in_doubt and not (end or task.given_up):
        return None
    whole = _came_whole(task, status, around, gaps)
    if in_doubt and dropped_at and not task.given_up and not (whole and task.resends_asked):
        return Ending(Outcome.INTERRUPTED, max(dropped_at, status.at), status.at)
    outcome = Outcome.ANSWERED if whole else Outcome.INTERRUPTED
    return Ending(outcome, None, status.at, _lacks_data(task, status, around, gaps))


def _lacks_data(task: Task, status: Pdu, around: Circumstances, gaps: Gaps) -> bool:
    """Return whether the capture proves that a write got GOOD before all its data was sent."""
    command = task.command
    if status.status or status.response or command.flags & (h.READS | h.WRITES) != h.WRITES:
        return False
    needed = command.transfer_length - (status.residual if status.flags & h.UNDERFLOW else 0)
    if sum(pdu.data_length for pdu in task.members) >= needed:
        return False
    is_hidden = any(gaps.every.between(command.stream_id, command.start)) or any(
        gaps.every.between(status.stream_id, since=command)
    )
    if is_hidden or not all(pdu.is_complete for pdu in task.members):
        return False
    # Either the target never asked for the rest, or the initiator has gone on without sending it.
    asked = sum(pdu.read("desired_length") for pdu in task.received if pdu.opcode == h.R2T)
    was_not_asked = command.flags & h.FINAL and command.data_length + asked < needed
    went_on = around.expected_stat_sn is not None and is_after(
        around.expected_stat_sn, status.own_sn
    )
    return bool(was_not_asked or went_on)


def _came_whole(task: Task, status: Pdu, around: Circumstances, gaps: Gaps) -> bool:
    """Return True unless the capture shows that the initiator lacked some data or sense data."""
    good = [pdu for pdu in task.received if not pdu.is_spoiled]
    if status.opcode == h.RESPONSE and not any(pdu.has_status for pdu in good):
        return False
    data = [pdu for pdu in good if pdu.opcode == h.DATA_IN]
    spoiled = [pdu for pdu in task.received if pdu.is_spoiled and pdu.opcode == h.DATA_IN]
    if any(not _covers(data, pdu.buffer_offset, pdu.data_length) for pdu in spoiled):
        return False

    command = task.command
    is_read = h.read(command.raw, "cdb_operation") in READS
    if status.status or status.response or not is_read or around.ignores_cmd_sn:
        return True
    unseen = gaps.every.between(status.stream_id, until=status.start, since=command)
    by_the_capture = not all(_holds_bad_digest(gap, around) for gap in unseen)
    if by_the_capture or not all(pdu.is_complete for pdu in task.members):
        return True
    short = status.residual if status.flags & h.UNDERFLOW else 0
    return _covers(data, 0, command.transfer_length - short)


def _holds_bad_digest(gap: Gap, around: Circumstances) -> bool:
    return any(gap.position - gap.size <= bad < gap.position for bad in around.bad_digests)


def _covers(data: list[Pdu], offset: int, size: int) -> bool:
    reach = offset
    for pdu in sorted(data, key=lambda pdu: pdu.buffer_offset):
        if pdu.buffer_offset <= reach:
            reach = max(reach, pdu.buffer_offset + pdu.data_length)
    return reach >= offset + size


def _unanswered(task: Task, around: Circumstances, gaps: Gaps) -> Ending:
    given_up = task.given_up.at if task.given_up else None
    over_at = given_up or around.replaced_at or NOT_KNOWN
    until = min(filter(None, (given_up, around.dropped_at, around.end)))
    if _may_end_in_a_gap(task, around, gaps):
        return Ending(Outcome.GAP, None, over_at)

    hidden = around.hides_tail and not (around.is_stuck or around.bad_digests)
    if task.abort_asked:  # its status may have crossed the request
        return Ending(Outcome.GAP if hidden else Outcome.ABORTED, until, over_at)

    overdue = _is_overdue(task, until, around)
    has_waited = until.time_ns - task.command.time_ns >= QUICK_NS
    if hidden and (has_waited or given_up or around.dropped_at or not around.last_answered_frame):
        return Ending(Outcome.GAP, None, over_at)
    # The target owes an answer only if the capture shows that it had all that was sent.
    arrived = all(pdu.acked for pdu in (task.command, *task.sent))
    was_blocked = around.is_stuck or task.command.time_ns < around.blocked_until_ns
    if given_up or (overdue and arrived and not (was_blocked or around.hides_close)):
        return Ending(Outcome.NO_ANSWER, until, over_at)
    if around.has_logged_out:  # a logout ends the tasks (RFC 7143 section 11.14.5)
        return Ending(Outcome.ABORTED, until, over_at)
    if around.dropped_at or (overdue and was_blocked):
        return Ending(Outcome.INTERRUPTED, until, over_at)
    return Ending(Outcome.CAPTURE_END, until, over_at)


def _may_end_in_a_gap(task: Task, around: Circumstances, gaps: Gaps) -> bool:
    """Return whether the initiator may have taken a status that lies in a gap."""
    delivered = takewhile(
        lambda gap: gap.position - gap.size < around.undelivered_from,
        gaps_with_its_status(task, gaps, peer_of(task.allegiance)),
    )
    if not (around.bad_digests and around.dropped_at):
        return any(delivered)
    hiding = list(delivered)
    return bool(hiding) and not any(_holds_bad_digest(gap, around) for gap in hiding)


def _is_overdue(task: Task, until: Moment, around: Circumstances) -> bool:
    since_ns = max(task.command.time_ns, around.window_shut_until_ns)
    waited_ns = until.time_ns - since_ns - around.blur_ns
    operation = h.read(task.command.raw, "cdb_operation")
    if waited_ns < expected_timeout_ns(-1 if operation is None else operation, Device.UNKNOWN):
        return False
    passed_over = around.last_answered_frame > task.command.frame
    if passed_over and waited_ns > _OVERDUE_FACTOR * around.slowest_ns:
        return True
    # While other commands' data flows, this command may only be queued on a slow link.
    return waited_ns > OVERDUE_NS and until.time_ns - around.flowed_until_ns >= QUICK_NS
