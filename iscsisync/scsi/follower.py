"""Match each PDU to its task, by the protocol's own order (RFC 7143 sections 4.2, 7 and 11).

The initiator's PDUs are taken first, in stream order. A target's PDU then belongs to the last
command with its tag that its ExpCmdSN acknowledges. So neither quickly reused tags nor a mirror
that records one direction late can mislead. Frame order decides only where the numbers do not. A
PDU that could equally belong to a command which the capture lacks is matched to no task.
"""

from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

from iscsisync.iscsi import header as h
from iscsisync.scsi.cdb import lun_number
from iscsisync.scsi.gaps import Gap, Gaps
from iscsisync.scsi.hosts import IscsiConnection, same_hosts, same_session
from iscsisync.scsi.task import Pdu, State, Task, Trigger, is_after
from iscsisync.tcp.positions import peer_of

_OF_A_LUN = (h.ABORT_TASK_SET, h.CLEAR_TASK_SET, h.LUN_RESET)
_OF_ALL_LUNS = (h.WARM_RESET, h.COLD_RESET, h.NEXUS_RESET)
ABORTING_FUNCTIONS = (h.ABORT_TASK, *_OF_A_LUN, *_OF_ALL_LUNS)


@dataclass(eq=False, slots=True)
class _Request:
    pdu: Pdu
    tasks: list[Task]  # the tasks that the request covers


class Follower:
    """Matches PDUs to tasks. Afterwards `tasks` has the tasks, and `orphans` the unmatched PDUs."""

    def __init__(
        self,
        pdus: list[Pdu],
        gaps: Gaps,
        connections: list[IscsiConnection],
        ignoring_cmd_sn: set[int],
    ) -> None:
        """`ignoring_cmd_sn` has the connections whose target keeps no ExpCmdSN, and may grow."""
        self._gaps, self._connections, self._ignoring = gaps, connections, ignoring_cmd_sn
        # These are by connection, and then by tag.
        self._latest: defaultdict[int, dict[int, Task]] = defaultdict(dict)
        self._queues: defaultdict[tuple[int, int], list[Task]] = defaultdict(list)
        self._requests: defaultdict[tuple[int, int], deque[_Request]] = defaultdict(deque)
        # These are the tasks of `_latest` that no task management function has ended.
        self._abortable: defaultdict[int, dict[int, Task]] = defaultdict(dict)
        self._joining: set[int] = set()  # the connections with tasks that joined a session
        self._responses: defaultdict[tuple[int, int], deque[Pdu]] = defaultdict(deque)
        for pdu in pdus:
            if pdu.opcode == h.TASK_RESPONSE:
                self._responses[pdu.connection, pdu.tag].append(pdu)
        self.tasks: list[Task] = []
        self.orphans: list[Pdu] = []

        handlers = {
            h.COMMAND: self._command,
            h.DATA_OUT: self._data_out,
            h.SNACK: self._snack,
            h.TASK_REQUEST: self._task_request,
            h.DATA_IN: self._answer,
            h.R2T: self._answer,
            h.RESPONSE: self._answer,
            h.REJECT: self._reject,
            h.TASK_RESPONSE: self._task_response,
        }
        for pdu in sorted(pdus, key=lambda pdu: h.sender_of(pdu.opcode)):
            handlers[pdu.opcode](pdu)
        for task in self.tasks:
            self._disown_doubtful_data(task)

    # From the initiator

    def _command(self, pdu: Pdu) -> None:
        earlier = self._latest[pdu.connection].get(pdu.tag)
        if earlier and _is_retry(earlier.command, pdu):
            earlier.sent.append(pdu)
            return earlier.take(Trigger.RETRY, pdu)
        if earlier:
            earlier.given_up = earlier.given_up or pdu
        self.tasks.append(Task(pdu, allegiance=pdu.stream_id))
        self._claim(pdu.connection, self.tasks[-1])

    def _claim(self, connection: int, task: Task) -> None:
        self._latest[connection][task.command.tag] = task
        self._abortable[connection][task.command.tag] = task
        if self._connections[connection].framing.login.joins:
            self._joining.add(connection)
        self._queues[connection, task.command.tag].append(task)

    def _data_out(self, pdu: Pdu) -> None:
        task = self._latest[pdu.connection].get(pdu.tag)
        (task.sent if task and task.command.flags & h.WRITES else self.orphans).append(pdu)

    def _snack(self, pdu: Pdu) -> None:
        if task := self._latest[pdu.connection].get(pdu.tag):
            task.resends_asked = True
            task.related.append(pdu)

    def _task_request(self, pdu: Pdu) -> None:
        tasks = self._covered_by(pdu)
        for task in tasks:
            task.related.append(pdu)
            if pdu.function == h.ABORT_TASK:
                task.abort_asked = pdu
            elif pdu.function == h.TASK_REASSIGN:
                task.resends_asked = True
                self._claim(pdu.connection, task)
        self._requests[pdu.connection, pdu.tag].append(_Request(pdu, tasks))
        responses = self._responses[pdu.connection, pdu.tag]
        is_done = responses and responses.popleft().response == h.FUNCTION_COMPLETE
        if is_done and pdu.function in ABORTING_FUNCTIONS:
            for task in tasks:
                self._abortable[task.command.connection].pop(task.command.tag, None)

    def _covered_by(self, request: Pdu) -> list[Task]:
        """Return the tasks that a task management request acts on (RFC 7143, section 11.5.1).

        ABORT TASK and TASK REASSIGN name one task. The other functions act on the session's tasks
        whose CmdSN is not after the request's.
        """
        session = self._session_of(request)
        if request.function in (h.ABORT_TASK, h.TASK_REASSIGN):
            named = (self._latest[connection].get(request.referenced_tag) for connection in session)
            return sorted(filter(None, named), key=lambda task: task.command.frame)[-1:]
        return [
            task
            for connection in session
            for task in self._abortable[connection].values()
            if not is_after(task.command.own_sn, request.own_sn)
            and (
                request.function in _OF_ALL_LUNS
                or (
                    request.function in _OF_A_LUN
                    and lun_number(task.command.lun) == lun_number(request.lun)
                )
            )
        ]

    def _session_of(self, request: Pdu) -> set[int]:
        """Return the connections whose tasks a function can reach."""
        own, links = request.connection, self._connections
        # a target that agrees proves that it is one session
        if request.function == h.TASK_REASSIGN:
            return {own, *(index for index in self._latest if same_hosts(links[index], links[own]))}
        others = self._latest if links[own].framing.login.joins else self._joining
        return {own, *(other for other in others if same_session(links[other], links[own]))}

    # From the target

    def _answer(self, pdu: Pdu) -> None:
        task = self._owner(pdu)
        if task and task.status and pdu.has_status and pdu.own_sn == task.status.own_sn:
            task.received.append(pdu)  # sent again, after a SNACK
        elif not task or (task.status and not task.resends_asked) or self._is_doubtful(task, pdu):
            self.orphans.append(pdu)
        else:
            task.received.append(pdu)
            if pdu.has_status:
                task.take(Trigger.STATUS, pdu)

    def _owner(self, pdu: Pdu) -> Task | None:
        queue = self._queues.get((pdu.connection, pdu.tag))
        if not queue:
            return None
        while len(queue) > 1 and self._had_reached(queue[1].command, pdu):
            del queue[0]
        command = queue[0].command
        if self._had_reached(command, pdu):
            return queue[0]
        # A status that the initiator had not seen when it sent the command belongs to no earlier
        # one.
        unseen = pdu.has_status and not is_after(command.expected_sn, pdu.own_sn)
        first_gap = self._gaps.every.by_stream.get(pdu.stream_id, [])[:1]
        near_start = any(gap.expected_before is None for gap in first_gap)
        lost_before = self._gaps.every.by_stream.get(command.stream_id) or near_start
        if unseen and command.frame < pdu.frame and not lost_before:
            self._ignoring.add(pdu.connection)
            return queue[0]
        return None

    def _had_reached(self, command: Pdu, pdu: Pdu) -> bool:
        """Return whether the target had the command when it sent the PDU."""
        numbered = command.is_numbered and pdu.is_numbered
        if numbered and not command.is_immediate and pdu.connection not in self._ignoring:
            return is_after(pdu.expected_sn, command.own_sn)
        heard = numbered and pdu.has_status and is_after(command.expected_sn, pdu.own_sn)
        return command.frame < pdu.frame and not heard

    def _reject(self, pdu: Pdu) -> None:
        """End a rejected command. After a rejected Data-Out the target asks again, or answers."""
        quoted = pdu.detail or b""
        tag, cmd_sn = h.read(quoted, "tag"), h.read(quoted, "own_sn")
        if tag is None or cmd_sn is None or h.opcode_of(quoted) != h.COMMAND:
            return
        for task in self._queues.get((pdu.connection, tag), ()):
            if task.state is State.OPEN and task.command.own_sn == cmd_sn:
                task.related.append(pdu)
                rejects = sum(pdu.opcode == h.REJECT for pdu in task.related)
                if rejects > sum(pdu.opcode == h.COMMAND for pdu in task.sent):
                    task.take(Trigger.REJECT, pdu)
                return

    def _task_response(self, pdu: Pdu) -> None:
        requests = self._requests.get((pdu.connection, pdu.tag))
        if not requests:
            return
        request = requests.popleft()
        function = request.pdu.function
        for task in request.tasks:
            task.related.append(pdu)
            task.abort_asked = None
            if pdu.response == h.FUNCTION_COMPLETE and function == h.TASK_REASSIGN:
                task.allegiance = request.pdu.stream_id
                task.take(Trigger.REASSIGN, pdu)
            elif pdu.response == h.FUNCTION_COMPLETE:
                task.take(Trigger.ABORT, pdu)
            elif pdu.response == h.NO_SUCH_TASK:
                task.given_up = task.given_up or pdu

    # What the capture lacks

    def _is_doubtful(self, task: Task, pdu: Pdu) -> bool:
        """Return whether a PDU may belong to a later command with this tag, hidden in a gap."""
        if pdu.stream_id not in self._gaps.every.by_stream or not self._gaps.reuses_tags(
            task.command.stream_id
        ):
            return False
        ended_in = next(gaps_with_its_status(task, self._gaps, pdu.stream_id), None)
        if ended_in is None or ended_in.position > pdu.start:
            return False
        stream_id = peer_of(pdu.stream_id)
        gaps = self._gaps.hiding.between(stream_id, task.command.start)
        due_sn = int(self._gaps.due_sn(stream_id))
        if not pdu.is_numbered or due_sn < 0:
            return any(gap.frame > task.command.frame for gap in gaps)
        # The commands after the last one seen may be missing too.
        hidden = chain(((gap.first_sn, gap.next_sn) for gap in gaps), [(due_sn, None)])
        since = ended_in.expected_before
        for first_sn, next_sn in hidden:
            if first_sn is not None and not is_after(pdu.expected_sn, first_sn):
                break  # the target had not had these commands yet
            if since is None or next_sn is None or is_after(next_sn, since):
                return True
        return False

    def _disown_doubtful_data(self, task: Task) -> None:
        """Make orphans of Data-Outs after a gap that may hide a later command with the tag."""
        stream_id = task.command.stream_id
        if (
            not task.sent
            or stream_id not in self._gaps.every.by_stream
            or not self._gaps.reuses_tags(stream_id)
        ):
            return
        end = task.ended_by
        if not (end or any(gaps_with_its_status(task, self._gaps, peer_of(stream_id)))):
            return

        def is_doubtful(pdu: Pdu, gap: Gap) -> bool:
            if not (end and end.is_numbered and pdu.is_numbered):
                return True
            came_after_end = gap.next_sn is not None and is_after(gap.next_sn, end.expected_sn)
            return came_after_end or is_after(pdu.expected_sn, end.own_sn)

        for row, pdu in enumerate(task.sent):
            gaps = self._gaps.hiding.between(stream_id, task.command.start, pdu.start)
            if pdu.stream_id == stream_id and any(is_doubtful(pdu, gap) for gap in gaps):
                self.orphans += task.sent[row:]
                del task.sent[row:]
                return


def gaps_with_its_status(task: Task, gaps: Gaps, stream_id: int) -> Iterator[Gap]:
    """Yield the gaps in the target's stream `stream_id` that may hold the task's status."""
    last = (
        task.received[-1].start if task.received and task.received[-1].stream_id == stream_id else 0
    )
    return gaps.hiding.between(stream_id, last, since=task.command)


def _is_retry(first: Pdu, again: Pdu) -> bool:
    same = (first.own_sn, first.lun, first.raw[h.CDB]) == (
        again.own_sn,
        again.lun,
        again.raw[h.CDB],
    )
    return same and again.is_numbered and not again.is_immediate
