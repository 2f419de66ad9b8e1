"""One SCSI task as iSCSI carries it: its states, and the PDUs that move it between them."""

from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from iscsisync.common.columns import Array, min_from_here
from iscsisync.common.events import Moment
from iscsisync.iscsi import header as h
from iscsisync.iscsi.framing.log import DigestCheck
from iscsisync.pipeline.timestamps import TimedPdus
from iscsisync.tcp.positions import (
    connection_of,
    offset_of,
    on_clock,
    serial_difference,
    stream_id_of,
)


class Pdu(NamedTuple):
    """One row of `TimedPdus`, for code that handles one PDU at a time."""

    row: int
    stream_id: int
    connection: int
    start: int
    wire_end: int
    frame: int
    time_ns: int
    ready_ns: int
    opcode: int
    is_immediate: bool
    has_status: bool
    is_numbered: bool  # the capture has its two sequence numbers
    is_complete: bool  # the capture has the whole header
    is_spoiled: bool  # the PDU has a bad data digest
    acked: bool  # the capture shows that the receiver had the PDU
    flags: int
    response: int
    status: int
    lun: int
    tag: int
    referenced_tag: int
    transfer_length: int
    own_sn: int
    expected_sn: int
    buffer_offset: int
    residual: int
    data_length: int
    raw: bytes
    detail: bytes | None

    @property
    def at(self) -> Moment:
        return Moment(self.frame, self.time_ns)

    @property
    def function(self) -> int:
        """Return what a task management request asks for, or a logout request's reason."""
        return self.flags & h.FUNCTION_BITS

    def read(self, field: str) -> int:
        """Return one of the header's rarer fields."""
        return h.read(self.raw, field) or 0

    @property
    def from_target(self) -> bool:
        return h.sender_of(self.opcode) == h.TARGET


def in_sending_order(pdus: TimedPdus, rows: Array) -> list[Pdu]:
    """Return the PDUs in stream order, with the streams interleaved by when each PDU was due."""
    rows = rows[np.argsort(pdus.start[rows], kind="stable")]
    due = offset_of(min_from_here(on_clock(pdus.start[rows], pdus.frame[rows])))
    return as_records(pdus, rows[np.argsort(due, kind="stable")])


def as_records(pdus: TimedPdus, rows: Array) -> list[Pdu]:
    own = pdus[rows]
    fields, stream_id = own.fields, stream_id_of(own.start)
    columns = {name: fields[name] for name in h.FIELDS.names or ()} | vars(own)
    columns |= {
        "has_status": own.has_status,
        "data_length": own.data_length,
        "row": rows,
        "stream_id": stream_id,
        "connection": connection_of(stream_id),
        "is_immediate": fields["first"] & h.IMMEDIATE > 0,
        "is_numbered": own.shows("expected_sn"),
        "is_complete": own.unseen == 0,
        "is_spoiled": own.data_digest == DigestCheck.BAD,
    }
    values = (columns[name].tolist() for name in Pdu._fields)
    return list(map(Pdu._make, zip(*values, strict=True)))


def is_after(later_sn: int, earlier_sn: int) -> bool:
    return serial_difference(later_sn, earlier_sn) > 0


class State(Enum):
    OPEN = auto()
    ANSWERED = auto()
    REJECTED = auto()
    ABORTED = auto()


class Trigger(Enum):
    RETRY = auto()  # the command is sent again with its tag and CmdSN (RFC 7143 section 7.2.1)
    STATUS = auto()
    REJECT = auto()  # every copy of the command is rejected (11.17)
    ABORT = auto()  # a task management function that covers it is complete (11.6.1)
    # the task moves to another connection, where its status may be resent (7.2.2)
    REASSIGN = auto()


# A trigger that is not listed here leaves the state unchanged.
_TRANSITIONS = {
    (State.OPEN, Trigger.STATUS): State.ANSWERED,
    (State.OPEN, Trigger.REJECT): State.REJECTED,
    (State.OPEN, Trigger.ABORT): State.ABORTED,
    (State.REJECTED, Trigger.RETRY): State.OPEN,
    (State.REJECTED, Trigger.STATUS): State.ANSWERED,
    (State.ABORTED, Trigger.STATUS): State.ANSWERED,  # it finished first, on another connection
    (State.ANSWERED, Trigger.REASSIGN): State.OPEN,
}


@dataclass(eq=False, slots=True)
class Task:
    command: Pdu
    allegiance: int  # the initiator's stream ID on the connection that the task belongs to
    state: State = State.OPEN
    ended_by: Pdu | None = None  # the status, the Reject or the task management response
    sent: list[Pdu] = field(default_factory=list)  # retries and Data-Outs
    received: list[Pdu] = field(default_factory=list)  # Data-Ins, R2Ts and the status
    related: list[Pdu] = field(default_factory=list)  # Rejects, SNACKs and task management
    abort_asked: Pdu | None = None  # an unanswered ABORT TASK for this task
    given_up: Pdu | None = None  # a PDU which shows that one side has forgotten the task
    resends_asked: bool = False

    def take(self, event: Trigger, pdu: Pdu) -> None:
        state = _TRANSITIONS.get((self.state, event), self.state)
        if state is not self.state:
            self.state, self.ended_by = state, None if state is State.OPEN else pdu

    @property
    def status(self) -> Pdu | None:
        return self.ended_by if self.state is State.ANSWERED else None

    @property
    def members(self) -> list[Pdu]:
        return [self.command, *self.sent, *self.received]
