"""Gather the events of all connections and connection attempts, and give each its place."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from iscsisync.capture.decode.signals import EXPIRED
from iscsisync.common.addresses import Endpoint, host_name
from iscsisync.common.codes import Code
from iscsisync.common.events import Event, Kind, Moment, Place, kinds_in, summed, total_times
from iscsisync.common.text import first_few, in_a_row
from iscsisync.diagnosis.events.capture_quality import can_infer_loss
from iscsisync.diagnosis.events.sessions import PortalsGiven
from iscsisync.pipeline.dissector import Dissector
from iscsisync.pipeline.records import ConnectionRecord
from iscsisync.scsi.hosts import host_of
from iscsisync.tcp.analysis.arrivals import TIMEOUT_NS
from iscsisync.tcp.analysis.losses import SegmentLoss, Side
from iscsisync.tcp.positions import direction_of

# each lost segment is counted in exactly one of these
LOSSES = (Code.LOST_SEGMENTS, Code.TAIL_LOSS)
_LEAST_REDIRECTS = 3  # a group address may redirect to a member, and that one to another
_FIRST_TTLS = (30, 32, 60, 64, 128, 255)  # a packet with another TTL has passed a router
_TOGETHER_NS = 2 * 10**9  # a host opens its parallel sessions within this long
Amendment = Callable[[ConnectionRecord, list[Event]], list[Event]]


@dataclass(frozen=True, slots=True, kw_only=True)
class UnreachablePortal(Kind):
    """The event that a SYN to a portal was refused or never answered."""

    origin: str  # a sentence on who gave out the portal's address, or ""


@dataclass(frozen=True, slots=True, kw_only=True)
class IcmpReport(Kind):
    """The event that an ICMP error named an iSCSI connection, or an attempt at one."""

    is_expired: bool  # the packet's TTL ran out, as in a routing loop


def events_of(
    dissector: Dissector, records: list[ConnectionRecord], amend: Amendment | None
) -> list[Event]:
    """Return all events of the capture, except those that rest only on what the capture lacks."""
    events = [
        *dissector.events,
        *_outside_connections(dissector, records),
        *_login_loops(records),
    ]
    cut_short = _without_their_ends(records)
    for record in records:
        own = placed_on(record)
        if record in cut_short:
            own = [event for event in own if event.code is not Code.LOGIN_UNANSWERED]
        events += amend(record, own) if amend else own
    return events


def placed_on(record: ConnectionRecord) -> list[Event]:
    """Return the events of one connection, each with its place."""
    place, unsure = record.place, _unsure_losses(record)
    events = [Event(*event[:-1], place) for event in record.events if event.kind not in unsure]
    # What a capture at the receiver shows has arrived, so the network cannot have lost it.
    arriving = {
        stream.sender
        for stream in record.streams
        if stream.is_at_receiver and stream.receivers_ttl in _FIRST_TTLS
    }
    return [
        event._replace(kind=Kind(Code.DISCARDED_SEGMENTS, direction=event.kind.direction))
        if isinstance(event.kind, SegmentLoss)
        and event.kind.side is Side.AFTER
        and event.sender in arriving
        else event
        for event in events
    ]


def _unsure_losses(record: ConnectionRecord) -> set[Kind]:
    """Return the kinds of a connection's loss events that the capture cannot prove."""
    losses, unsure = list(record.events.of(Code.LOST_SEGMENTS)), set[Kind]()
    for stream in record.streams if losses else ():
        own = [event for event in losses if event.kind.direction == direction_of(stream.stream_id)]
        if not can_infer_loss(stream, record, total_times(own)):
            unsure.update(loss for loss in kinds_in(own, SegmentLoss) if loss.side is Side.AFTER)
    return unsure


def _without_their_ends(records: list[ConnectionRecord]) -> set[ConnectionRecord]:
    """Return the connections whose close the capture seems to have missed.

    There are two signs. A later connection on the path has gaps or lacks its handshake. Or a much
    later one logs in to the same target, which a host does only when the earlier attempt is over.
    """
    found, paths_with_gaps, last_login_ns = set(), set(), dict[object, int]()
    for record in sorted(records, key=lambda record: record.first_frame, reverse=True):
        (host, portal), syn = record.endpoints, record.streams[0].syn
        path = host.address, portal
        login = path, record.login.said("InitiatorName"), record.login.said("TargetName")
        was_retried = syn and last_login_ns.get(login, 0) - syn.time_ns >= _TOGETHER_NS
        if not record.closed and (path in paths_with_gaps or was_retried):
            found.add(record)
        if any(stream.gaps or not stream.syn for stream in record.streams):
            paths_with_gaps.add(path)
        if syn and record.login.succeeded:
            last_login_ns.setdefault(login, syn.time_ns)
    return found


def _origins(records: list[ConnectionRecord]) -> dict[Endpoint, str]:
    """Return, for each portal, a sentence that names the target which gave out its address."""
    ways = {Code.PORTALS_LISTED: "Discovery at", Code.LOGIN_REDIRECT: "A redirect from"}
    return {
        portal: f"{ways[given.code]} {record.endpoints[1]} gave out that address."
        for record in records
        for given in kinds_in(record.events.of(*ways), PortalsGiven)
        for portal in given.portals - {record.endpoints[1]}
    }


def _login_loops(records: list[ConnectionRecord]) -> Iterator[Event]:
    """Yield the redirects of each host that was redirected in a loop, and never got a session.

    A redirect counts only if it leads to a portal that is seen to redirect too, since the capture
    may lack the portal at which the host got in.
    """
    redirects: defaultdict[object, list[Event]] = defaultdict(list)  # since the last session
    for record in records:
        login = record.login
        wanted = host_of(login, record.endpoints[0].address), login.said("TargetName")
        if login.succeeded:
            redirects.pop(wanted, None)
        else:
            redirects[wanted] += [
                event._replace(place=record.place)
                for event in record.events.of(Code.LOGIN_REDIRECT)
            ]
    for own in redirects.values():
        redirecting = {event.place.target for event in own if event.place}
        in_vain = [
            event
            for event in own
            if isinstance(event.kind, PortalsGiven) and event.kind.portals & redirecting
        ]
        if len(in_vain) >= _LEAST_REDIRECTS:
            whole = summed(in_vain)
            portals = sorted(map(str, redirecting))
            named = first_few(portals, 3) if len(portals) > 3 else in_a_row(portals)
            yield whole._replace(kind=Kind(Code.LOGIN_LOOP, named))


def _outside_connections(dissector: Dissector, records: list[ConnectionRecord]) -> Iterator[Event]:
    """Yield the failed handshakes, and the ICMP errors about those or about a connection.

    An initiator retries from other ports, so all its attempts get the place of the first.
    """
    places: dict[tuple[int, Endpoint], Place] = {}

    def placed(kind: Kind, at: Moment, ends: tuple[Endpoint, Endpoint], times: int = 1) -> Event:
        place = places.setdefault((ends[0].address, ends[1]), Place(0, *ends))
        return Event.at(kind, at, times=times)._replace(place=place)

    handshakes = list(dissector.flows.failed_handshakes())
    errors, barred = dissector.decoder.signals.icmp_errors, set()
    known = {(initiator, portal) for initiator, portal, _ in handshakes}
    known.update(record.endpoints for record in records if errors)
    for error in errors:
        src, dst = Endpoint(*error.src), Endpoint(*error.dst)
        for ends in {(src, dst), (dst, src)} & known:
            said = f'"{error.words}" from {host_name(error.sender)}'
            report = IcmpReport(Code.ICMP_ERROR, said, is_expired=error.words == EXPIRED)
            yield placed(report, error.at, ends)
            barred.add(ends)

    # A SYN is unanswered once the next, from any port, has come a timeout later.
    tried_ns: defaultdict[tuple[int, Endpoint], list[int]] = defaultdict(list)
    for initiator, portal, syn in handshakes:
        tried_ns[initiator.address, portal] += [syn.time_ns, *(at.time_ns for at in syn.earlier)]
    retried = {path for path, times in tried_ns.items() if max(times) - min(times) >= TIMEOUT_NS}
    origins = _origins(records) if handshakes else {}
    for initiator, portal, syn in handshakes:
        if syn.refused:
            said = "refused the connection"
        elif (initiator, portal) in barred:
            said = "could not be reached"
        elif (initiator.address, portal) in retried:
            said = "never answered"
        else:
            continue  # TCP would have tried again, so it is the capture that lacks the answer
        kind = UnreachablePortal(
            Code.UNREACHABLE_PORTAL, f"the portal {said}", origin=origins.get(portal, "")
        )
        ends = initiator, portal
        yield from (placed(kind, at, ends) for at in syn.earlier)
        yield placed(kind, Moment(syn.frame, syn.time_ns), ends, syn.tries - len(syn.earlier))
