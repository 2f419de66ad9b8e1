"""Find the commands that waited behind a lost command with a lower CmdSN.

A target starts a session's commands in the order of their CmdSNs, on whichever connection they came
(RFC 7143 section 4.2.2.1). So a loss on one connection holds up the others, with the array idle.
"""

from dataclasses import replace

import numpy as np

from iscsisync.common.codes import Code
from iscsisync.common.columns import changes, distinct, each, groups, latest_row, running_max
from iscsisync.common.events import Kind, Moment
from iscsisync.diagnosis.latency.waits import Waits
from iscsisync.pipeline.dissector import Chunk
from iscsisync.scsi.commands import Tasks
from iscsisync.scsi.hosts import session_of
from iscsisync.tcp.analysis.losses import Lateness
from iscsisync.tcp.positions import on_timeline, position_in, serial_difference


def with_turns(tasks: Tasks, waits: Waits, chunk: Chunk) -> Waits:
    """Charge to loss the time in which a command waited for a lost command with a lower CmdSN.

    That time would otherwise count as the array's. The wait is logged on the lossy connection.
    """
    commands, pdus = tasks.commands, tasks.pdus
    stream_ids = distinct(commands.stream_id).tolist() if waits.loss.any() else []
    if not any(chunk.connection_at(stream_id).framing.login.joins for stream_id in stream_ids):
        return waits
    numbers: dict[object, int] = {}
    session = np.zeros(len(chunk.watermark), np.int64)
    session[stream_ids] = [
        numbers.setdefault(session_of(chunk.connection_at(stream_id)), len(numbers))
        for stream_id in stream_ids
    ]
    session, cmd_sn = session[commands.stream_id], commands.fields["own_sn"].astype(np.int64)
    first, group = groups(session)
    order = np.lexsort((serial_difference(cmd_sn, cmd_sn[first][group]), session))

    rows, base = tasks.rows[changes(tasks.owner)][order], position_in(session[order])
    arrived_ns = pdus.ready_ns[rows]
    late = on_timeline(base, arrived_ns * (pdus.lateness[rows] == Lateness.LOST), arrived_ns.min())
    ahead = latest_row(late == running_max(late))  # the last earlier command to arrive after a loss
    is_held = (late[ahead] > base) & (commands.stream_id[order[ahead]] != commands.stream_id[order])
    turn_ns = np.zeros(len(commands), np.int64)
    turn_ns[order] = (arrived_ns[ahead] - arrived_ns).clip(0, waits.array[order]) * is_held

    held = turn_ns[order] > 0
    own, lost = order[held], order[ahead[held]]
    columns = commands.stream_id[lost], commands.frame[own], commands.first_ns[own], turn_ns[own]
    for stream_id, frame, time_ns, waited_ns in each(*columns):
        events = chunk.connection_at(stream_id).events
        events.add(Kind(Code.TURN_WAIT), Moment(frame, time_ns), duration_ns=waited_ns)
    return replace(waits, array=waits.array - turn_ns, loss=waits.loss + turn_ns, turn=turn_ns)
