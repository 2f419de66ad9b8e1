"""The problems of what lies between the host and the array."""

from collections.abc import Iterator

from iscsisync.base import units
from iscsisync.base.codes import Code
from iscsisync.base.text import count
from iscsisync.delivery.arrivals import LARGE_BYTES, OUTAGE_NS
from iscsisync.diagnosis.findings import details_of, frames_of, total_count
from iscsisync.diagnosis.incidents import Incident
from iscsisync.diagnosis.paths import PathRecord, Sightings
from iscsisync.diagnosis.problems.downtime import (
    Downtime,
    downtimes,
    drop_of,
    how_it_ended,
    resumed_ns,
    take_what_followed,
)
from iscsisync.diagnosis.problems.fault import Extent, Fault, lasting, times
from iscsisync.dissection.records import StreamRecord
from iscsisync.iscsi import header as h

LEAST_LOST, LEAST_LOST_SHARE = 5, 0.001
LEAST_LOSS_NS, LEAST_LOSS_TIME_SHARE = 200 * 10**6, 0.25
CHECK_MTU = "the MTU of every hop, with a full-size ping that may not be fragmented"
_ETHERNET_BYTES = 1460  # the most that a segment holds without jumbo frames
_DIGEST_ERRORS = (Code.BAD_HEADER_DIGEST, Code.BAD_DATA_DIGEST, Code.DIGEST_ERROR_REPORTED)


def mtu_black_hole(path: PathRecord, _paths: list[PathRecord]) -> Iterator[Fault]:
    holes = path.take(Code.MTU_BLACK_HOLE)
    if holes:
        down = downtimes(path, holes + path.find(Code.OUTAGE))
        sender = h.SENDERS.index(holes[0].actor)
        yield Fault(
            f"Large packets {_way(path, sender)} did not get through{_how_long(down)}, "
            "while small ones did",
            CHECK_MTU,
            _extent(down, holes),
            take_what_followed(path, *down) + how_it_ended(down[-1]),
            cost=_length_ns(down),
        )


def bad_digest(path: PathRecord, _paths: list[PathRecord]) -> Iterator[Fault]:
    bad = path.take(*_DIGEST_ERRORS)
    if not bad:
        return
    seen = [one for one in bad if one.code is not Code.DIGEST_ERROR_REPORTED]
    sender = h.SENDERS.index(seen[0].actor) if seen else h.INITIATOR
    number = total_count(seen or bad)
    sign = (
        count(number, "bad digest")
        if seen
        else f"the target reported {count(number, 'bad digest')}"
    )
    spoiled = {one.initiator for one in bad}
    dropped = [one for one in path.find(Code.INTERRUPTED_COMMAND) if one.initiator in spoiled]
    more = take_what_followed(path, *downtimes(path, dropped))
    # A digest error has the target fail the command, or reject its PDU.
    for one in bad:
        since_ns, until_ns = one.event.time_ns, one.event.until_ns
        if one.code is Code.DIGEST_ERROR_REPORTED:
            path.take(Code.CHECK_CONDITION, Code.REJECT, since_ns=since_ns, until_ns=until_ns)
    yield Fault(
        f"Data was corrupted on its way {_way(path, sender)}: {sign}",
        "the cards, their offloads and the devices between the sender and "
        + ("the capture point" if seen else "the target"),
        Extent.of(bad),
        more,
    )


def outage(path: PathRecord, _paths: list[PathRecord]) -> Iterator[Fault]:
    blocked, interrupted = path.find(Code.OUTAGE), _interrupted_by_drops(path)
    causes = blocked + interrupted + _refused_for_a_while(path)
    if not causes:
        return
    down = downtimes(path, causes)
    drops = [drop for drop in (drop_of(path, one) for one in interrupted) if drop]
    how, check = _how_it_began(blocked, drops, causes)
    more = take_what_followed(path, *down) + how_it_ended(down[-1])
    streams = (stream for visit in path.visits for stream in visit.record.streams)
    if blocked and any(is_first_large(one, one.counters.largest_segment) for one in streams):
        more += ("No segment so large had got through before, so it may be the MTU.",)
        check = f"{CHECK_MTU}; then {check}"
    yield Fault(
        f"{path.host_name} lost its path to {path.portal}{_how_long(down)}: {how}",
        check,
        _extent(down, blocked or drops or causes),
        more,
        cost=_length_ns(down),
    )


def is_first_large(stream: StreamRecord, size: int) -> bool:
    """Return whether so many bytes need a larger packet than a new connection has yet delivered."""
    mss = stream.peer_syn and stream.peer_syn.mss
    needed, delivered = min(size, mss or 0), stream.counters.largest_acked
    return delivered < LARGE_BYTES <= needed or delivered <= _ETHERNET_BYTES < needed


def _interrupted_by_drops(path: PathRecord) -> list[Incident]:
    """Return the interruptions that a lost connection explains, unless a long wait led to that."""
    interrupted = []
    for one in path.find(Code.INTERRUPTED_COMMAND):
        end_ns = one.event.until_ns
        if drop_of(path, one):
            if not any(s.unanswered and s.since_ns <= end_ns <= s.until_ns for s in path.stops):
                interrupted.append(one)
        elif resumed_ns(path, 0, max(one.event.frames)) is not None:
            interrupted.append(one)
    return interrupted


def _refused_for_a_while(path: PathRecord) -> list[Incident]:
    """Return the failed tries to connect after which the host got in, but only seconds later."""
    lasting_ones = []
    for one in path.find(Code.UNREACHABLE_PORTAL):
        back_ns = resumed_ns(path, 0, max(one.event.frames))
        if back_ns is not None and back_ns - one.event.time_ns >= OUTAGE_NS:
            lasting_ones.append(one)
    return lasting_ones


def _how_it_began(
    blocked: list[Incident], drops: list[Incident], causes: list[Incident]
) -> tuple[str, str]:
    """Return what was seen of an outage's cause, and what to check."""
    if blocked:
        check = "the logs of the links, switches and firewalls for that time"
        return f"nothing from the {blocked[0].actor} got through", check
    if not drops and causes[0].code is Code.UNREACHABLE_PORTAL:
        return details_of(causes), "whether the target restarted, and any firewall"
    if not drops:
        return "the connection was given up with commands open", "the logs of both ends"
    drop = drops[0]
    if drop.code is Code.FOREIGN_RESET:
        return (
            f"a reset came from the {drop.actor}'s address, but with another TTL or link address",
            "for a firewall that forgets idle connections, or a second machine with that address",
        )
    verb = "reset" if drop.code is Code.RESET else "closed"
    return (
        f"the {drop.actor} {verb} the connection with commands open",
        f"the {drop.actor}'s log for a crash, a restart or a digest error",
    )


def lost_segments(path: PathRecord, _paths: list[PathRecord]) -> Iterator[Fault]:
    prefix = "brief_" if path.down else ""
    loss_ns, total_ns = path.total(f"{prefix}loss_ns"), path.total(f"{prefix}total_ns")
    took_long = loss_ns >= max(LEAST_LOSS_NS, LEAST_LOSS_TIME_SHARE * total_ns)
    lost = {sender: _lost(path, sender) for sender in (h.TARGET, h.INITIATOR)}
    are_many = any(
        lost[sender].count - direction.finding_mtu
        >= max(LEAST_LOST, LEAST_LOST_SHARE * direction.segments)
        for sender, direction in enumerate(path.directions)
    )
    if not (took_long or are_many):
        return
    seen, phrases = Sightings(), list[str]()
    for sender, own in lost.items():
        if own.count:
            seen.merge(own)
            way = "the other way" if phrases else _way(path, sender)
            sent = max(own.count, path.directions[sender].segments)
            share = units.percent(own.count / sent)
            phrases.append(f"{own.count:,} of {count(sent, 'segment')} ({share}) {way}")
    if not phrases:
        seen, phrases = path.held_up, [f"packets between {path.host_name} and {path.portal}"]
    if any(low <= seen.since_ns and seen.until_ns <= high + OUTAGE_NS for low, high in path.down):
        return  # these were lost with the path
    more: tuple[str, ...] = ()
    if loss_ns >= total_ns / 100 > 0:
        more = (f"Waiting for them took {loss_ns / total_ns:.0%} of the commands' time.",)
    yield Fault(
        f"The network lost {', and '.join(phrases)}",
        f"the drop counters of the cards and switches, and any policer, {_where(path)}",
        Extent(seen.since_ns, seen.until_ns, seen.frames),
        more,
        cost=loss_ns,
    )


def _lost(path: PathRecord, sender: int) -> Sightings:
    lost, direction = Sightings(), path.directions[sender]
    lost.merge(direction.lost_before)
    lost.merge(direction.lost_after)
    for one in path.find(Code.TAIL_LOSS):
        event = one.event
        if one.actor == h.SENDERS[sender] and event.duration_ns < OUTAGE_NS:
            lost.merge(Sightings(event.count, event.time_ns, event.until_ns, event.frames))
    return lost


def _where(path: PathRecord) -> str:
    """Return on which side of the capture point the segments were lost."""
    from_host, from_target = path.directions
    near_host = from_host.lost_before.count + from_target.lost_after.count
    near_target = from_host.lost_after.count + from_target.lost_before.count
    if bool(near_host) == bool(near_target):
        return "along the path"
    return f"between the capture point and the {'host' if near_host else 'target'}"


def _way(path: PathRecord, sender: int) -> str:
    ends = path.host_name, path.portal
    return f"from {ends[sender]} to {ends[1 - sender]}"


def _length_ns(down: list[Downtime]) -> int:
    return sum(one.until_ns - one.since_ns for one in down)


def _how_long(down: list[Downtime]) -> str:
    length = lasting(_length_ns(down))
    if not down[-1].has_ended:
        length = f"at least {length}"
    return f" for {length}" if len(down) == 1 else f" {times(len(down))}, for {length} in all"


def _extent(down: list[Downtime], shown: list[Incident]) -> Extent:
    return Extent(down[0].since_ns, down[-1].until_ns, frames_of(shown))
