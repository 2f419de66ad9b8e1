"""Log the commands whose CmdSN lies outside the window, which a target must ignore.

RFC 7143 section 4.2.2.1 has the rule. It also requires the CmdSNs on a connection to rise, so a
command out of order shows even where the target's own numbers are stale or missing.
"""

import numpy as np

from iscsisync.common.codes import Code
from iscsisync.common.columns import Array, Table, changes, each, following, grown, previous
from iscsisync.common.events import Kind, Moment
from iscsisync.iscsi import header as h
from iscsisync.pipeline.dissector import Chunk
from iscsisync.pipeline.timestamps import TimedPdus
from iscsisync.scsi.commands import Commands
from iscsisync.scsi.outcomes import Outcome
from iscsisync.tcp.positions import direction_of, peer_of, serial_difference, stream_id_of

_KEPT = 1024  # the most out-of-order commands to remember
_UNKNOWN = -1


class _Numbered(Table):
    stream_id: Array
    frame: Array
    cmd_sn: Array


class CommandNumbers:
    def __init__(self) -> None:
        self._latest = _Numbered.empty()  # the last two commands of each stream
        self._out_of_line: dict[tuple[int, int], None] = {}  # by frame and CmdSN
        self._max_cmd_sn = np.zeros(0, np.int64)  # by the target's stream ID, plus 1

    def add(self, chunk: Chunk, commands: Commands) -> None:
        self._follow(chunk.pdus, len(chunk.watermark))
        is_open = (commands.outcome == Outcome.NO_ANSWER) | (
            commands.outcome == Outcome.INTERRUPTED
        )
        ignored = commands[is_open & ~commands.has_status & commands.shows("own_sn")]
        columns = ignored.stream_id, ignored.frame, ignored.first_ns, ignored.total_ns
        for stream_id, frame, time_ns, total_ns, cmd_sn in each(*columns, ignored.fields["own_sn"]):
            if (frame, cmd_sn) in self._out_of_line or self._is_past_window(
                stream_id, cmd_sn, chunk
            ):
                kind = Kind(Code.CMD_SN_OUTSIDE_WINDOW, direction=direction_of(stream_id))
                chunk.connection_at(stream_id).events.add(
                    kind, Moment(frame, time_ns), duration_ns=total_ns
                )
        ended = [
            stream_id
            for record in chunk.ended
            for stream_id in (record.stream_id, peer_of(record.stream_id))
        ]
        self._latest = self._latest[~np.isin(self._latest.stream_id, ended)]
        self._max_cmd_sn[ended] = 0

    def _follow(self, pdus: TimedPdus, stream_ids: int) -> None:
        stream_id, fields = stream_id_of(pdus.start), pdus.fields
        last = np.flatnonzero(following(changes(stream_id), True) & pdus.from_target)
        known = np.where(
            pdus.shows("max_cmd_sn")[last], fields["max_cmd_sn"][last].astype(np.int64), _UNKNOWN
        )
        self._max_cmd_sn = grown(self._max_cmd_sn, stream_ids)
        self._max_cmd_sn[stream_id[last]] = known - _UNKNOWN

        rows = np.flatnonzero((fields["first"] == h.COMMAND) & pdus.shows("own_sn"))
        new = _Numbered(stream_id[rows], pdus.frame[rows], fields["own_sn"][rows].astype(np.int64))
        every = _Numbered.concat([self._latest, new])
        every = every.sorted_by(every.stream_id)
        is_last = following(changes(every.stream_id), True)
        self._latest = every[is_last | following(is_last, True)]
        step = np.where(
            changes(every.stream_id), 1, serial_difference(every.cmd_sn, previous(every.cmd_sn, 0))
        )
        # A CmdSN that falls back is itself too low, unless the previous one had jumped ahead.
        falls = np.flatnonzero((step <= 0) & (previous(step, 1) > 0))
        odd = every[np.where(step[falls - 1] > 1, falls - 1, falls)]
        self._out_of_line |= dict.fromkeys(each(odd.frame, odd.cmd_sn))
        self._out_of_line = dict.fromkeys([*self._out_of_line][-_KEPT:])

    def _is_past_window(self, stream_id: int, cmd_sn: int, chunk: Chunk) -> bool:
        """Return whether the target of a session with one connection never allowed this CmdSN."""
        most = int(self._max_cmd_sn[peer_of(stream_id)]) + _UNKNOWN
        if most == _UNKNOWN or serial_difference(cmd_sn, most) <= 0:
            return False
        connection = chunk.connection_at(stream_id)
        login = connection.framing.login
        answers = connection.streams[direction_of(peer_of(stream_id))]
        is_alone = login.succeeded and login.keys().get("MaxConnections", "1") == "1"
        return is_alone and not (
            answers.gaps or answers.ahead or chunk.hides_tail[answers.stream_id]
        )
