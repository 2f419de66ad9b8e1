"""For how long each host is in the capture. Its rates are over that time."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from iscsisync.common.columns import changes, each
from iscsisync.common.spans import Span, envelope, joined
from iscsisync.diagnosis.diagnoser import Examined
from iscsisync.scsi.hosts import Host, host_of
from iscsisync.tcp.positions import connection_of, slot_of


class Presence:
    """A connection counts from its first PDU to its last, or while a command waits on it."""

    def __init__(self) -> None:
        self._open: dict[int, Span] = {}  # by connection
        self._spans: defaultdict[Host, list[Span]] = defaultdict(list)

    def add(self, examined: Examined) -> None:
        pdus, commands = examined.excerpt.pdus, examined.tasks.commands
        unanswered = commands[~commands.has_status]
        for slots, since_ns, until_ns in (
            (slot_of(pdus.start), pdus.time_ns, pdus.last_ns),
            (unanswered.slot, unanswered.first_ns, unanswered.end_ns),
        ):
            connection = connection_of(slots)
            first = np.flatnonzero(changes(connection))
            ends = np.minimum.reduceat(since_ns, first), np.maximum.reduceat(until_ns, first)
            for index, since, until in each(connection[first], *ends):
                span = Span(since, until)
                self._open[index] = envelope((span, self._open.get(index, span)))
        for record in examined.excerpt.ended:
            if life := self._open.pop(connection_of(record.slot), None):
                self._spans[host_of(record.login, record.endpoints[0].address)].append(life)

    def seconds(self, hosts: Iterable[Host], period: Span) -> float:
        """Return for how much of a period any of some hosts was present."""
        spans = joined(span for host in hosts for span in self._spans[host])
        within_ns = (
            min(until, period.until_ns) - max(since, period.since_ns) for since, until in spans
        )
        return sum(max(0, length_ns) for length_ns in within_ns) / 10**9
