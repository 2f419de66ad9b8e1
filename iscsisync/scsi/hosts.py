"""Identify hosts and sessions, and find the connections that a new login has replaced.

A host is its InitiatorName, and may have several addresses. A session is that name, an ISID, a
target and a portal group; the target numbers it with a TSIH (RFC 7143 sections 4.4.3 and 6.3).
"""

from bisect import bisect_right, insort
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from iscsisync.common.addresses import Endpoint
from iscsisync.common.columns import each
from iscsisync.common.events import Moment
from iscsisync.iscsi import header as h
from iscsisync.iscsi.framing.connection import ConnectionFramer
from iscsisync.iscsi.login import Login
from iscsisync.pipeline.dissector import Chunk
from iscsisync.tcp.flows import Connection
from iscsisync.tcp.positions import connection_of, stream_id_of

IscsiConnection = Connection[ConnectionFramer]
Host = str | int


def endpoints(connection: IscsiConnection) -> tuple[Endpoint, Endpoint]:
    """Return the initiator's end and the target's."""
    stream = connection.streams[0]
    from_target = connection.framing.sender(0) == h.TARGET
    return (stream.dst, stream.src) if from_target else (stream.src, stream.dst)


def host_of(login: Login, address: int) -> Host:
    """Return a host's identity: its name, or its address if the capture lacks the login."""
    return login.said("InitiatorName") or address


def started_session(login: Login) -> object:
    """Return a key for the session that a login starts, or None if it starts none.

    The new session ends any earlier session with the same key.
    """
    if login.said("InitiatorName") and login.succeeded and not login.joins:
        return _identity(login), login.said("TargetPortalGroupTag")
    return None


def session_of(connection: IscsiConnection) -> object:
    """Return a key that the connections of one session share, as far as their logins show."""
    login = connection.framing.login
    if not login.tsih:
        return connection.first_frame
    return (
        host_of(login, endpoints(connection)[0].address),
        login.said("TargetName"),
        login.said("TargetPortalGroupTag"),
        login.isid,
        login.tsih,
    )


def same_hosts(first: IscsiConnection, other: IscsiConnection) -> bool:
    names = {link.framing.login.said("InitiatorName") for link in (first, other)}
    same_name = len(names) == 1 and None not in names
    return same_name or [e.address for e in endpoints(first)] == [
        e.address for e in endpoints(other)
    ]


def same_session(left: IscsiConnection, other: IscsiConnection) -> bool:
    """Return whether two connections share a session. At least one login must have joined one."""
    first, second = left.framing.login, other.framing.login
    differ = first.isid and second.isid and (first.isid, first.tsih) != (second.isid, second.tsih)
    groups = {login.said("TargetPortalGroupTag") for login in (first, second)} - {None}
    return (
        (first.joins or second.joins) and len(groups) < 2 and not differ and same_hosts(left, other)
    )


@dataclass(eq=False, slots=True)
class _GoodLogin:
    at: Moment
    login: Login
    portal: Endpoint
    first_frame: int


def _frame_of(entry: _GoodLogin) -> int:
    return entry.at.frame


class Logins:
    """The successful logins of a capture, indexed to find reinstated sessions."""

    def __init__(self) -> None:
        self._by_session: defaultdict[object, list[_GoodLogin]] = defaultdict(list)
        # By host, portal and target's name: the first frame of the latest ended connection.
        self._latest: defaultdict[tuple[int, Endpoint], dict[str | None, int]] = defaultdict(dict)

    def add(self, chunk: Chunk) -> None:
        pdus = chunk.pdus
        done = (pdus.opcode == h.LOGIN_RESPONSE) & h.ends_login(pdus.fields["flags"])
        rows = np.flatnonzero(done & (pdus.fields["status_class"] == h.LOGIN_SUCCESS))
        columns = (
            connection_of(stream_id_of(pdus.start[rows])),
            pdus.frame[rows],
            pdus.time_ns[rows],
        )
        for index, frame, time_ns in each(*columns):
            connection = chunk.connections[index]
            login = connection.framing.login
            entry = _GoodLogin(
                Moment(frame, time_ns), login, endpoints(connection)[1], connection.first_frame
            )
            insort(self._by_session[_identity(login)], entry, key=_frame_of)

        for record in chunk.ended:
            if not record.login.is_discovery:
                (initiator, portal), name = record.endpoints, record.login.said("TargetName")
                latest = self._latest[initiator.address, portal]
                latest[name] = max(latest.get(name, 0), record.first_frame)

    def goes_on_elsewhere(self, connection: IscsiConnection, last: Moment) -> bool:
        """Return whether a connection's host opens a new connection after this one's last PDU."""
        initiator, portal = endpoints(connection)
        own = connection.framing.login.said("TargetName")
        latest = self._latest[initiator.address, portal]
        frames = latest.values() if own is None else (latest.get(own, 0), latest.get(None, 0))
        return max(frames, default=0) > last.frame

    def replaced_at(self, connection: IscsiConnection, last: Moment) -> Moment | None:
        """Return when a login reinstated the connection or its session, which ends its tasks."""
        login = connection.framing.login
        if not login.isid:
            return None
        portal, group = endpoints(connection)[1], login.said("TargetPortalGroupTag")
        entries = self._by_session.get(_identity(login), [])
        after = max(connection.first_frame, last.frame)
        later = range(bisect_right(entries, after, key=_frame_of), len(entries))
        moments = (
            entry.at
            for entry in (entries[row] for row in later)
            if entry.first_frame > after
            and entry.at.time_ns >= last.time_ns
            and (
                entry.portal == portal
                or (group and group == entry.login.said("TargetPortalGroupTag"))
            )
            and (not entry.login.joins or (entry.login.cid == login.cid and not keeps_tasks(login)))
        )
        return next(moments, None)


def keeps_tasks(login: Login) -> bool:
    """Return whether tasks outlive their connection, which needs ErrorRecoveryLevel 2."""
    return login.keys().get("ErrorRecoveryLevel") == "2"


def _identity(login: Login) -> object:
    return login.isid, login.said("InitiatorName"), login.said("TargetName")
