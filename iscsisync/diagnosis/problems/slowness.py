"""The problems of slowness: a LUN that is always slow, repeated stalls, and changes of latency."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from iscsisync.common.codes import Code
from iscsisync.common.columns import Array, changes, following, groups
from iscsisync.common.events import FRAMES_KEPT, Event, Kind, kinds_in
from iscsisync.common.spans import Span
from iscsisync.common.text import in_a_row
from iscsisync.common.units import lasting
from iscsisync.diagnosis.latency.delays import LULL_NS, STALL_NS, Manner, slow_in_array
from iscsisync.diagnosis.problems.fault import Case, Description, Fault, ProblemKind, times
from iscsisync.diagnosis.problems.load import busy_neighbour, during, is_own_load
from iscsisync.diagnosis.problems.paths import PathRecord
from iscsisync.diagnosis.problems.slow_ends import MANNERS, SETTLE, WHEN_IDLE
from iscsisync.diagnosis.series import CommandClass, CommandRows
from iscsisync.iscsi import header as h

LEAST_COMMANDS = 5  # fewer commands give no meaningful median
# A stall is this many times slower than similar commands, and stalls take this share of the time.
STALL_FACTOR, STALL_SHARE = 10, 0.02
# A change multiplies a median by this, adds this much to it, and lasts this long.
_CHANGE_FACTOR, _CHANGE_NS, _LASTING_NS = 5, 10**7, 2 * 10**9
_INTERVAL_NS = 5 * 10**8
_JUDGED = (CommandClass.READS, CommandClass.WRITES, CommandClass.FLUSHES)
_PARTS = {h.TARGET: "array", h.INITIATOR: "host"}
_WHERE = {"array": "in the array", "host": "in the host", "path": "in the network"}
_CHECK_DISKS = "the load on that LUN, and the disks behind it"
_CHECK_AFTER_CHANGE = {
    "array": f"{WHEN_IDLE[h.TARGET]}, and whether its write cache filled",
    "host": WHEN_IDLE[h.INITIATOR],
    "path": "the routes, and the load and the queues of the links on the way",
}
_OR_A_QUEUE = "The time was spent there, or in a queue on the way."


@dataclass(frozen=True, slots=True, kw_only=True)
class LatencyChange(Kind):
    """The event that one class of a LUN's commands became slower for some time."""

    command_class: CommandClass
    after_ns: float  # the median latency of the class during the change
    extra_ns: float  # what the change cost all its commands together
    trips_ns: tuple[float, float]  # the round trip outside the change, and during it
    is_proven: bool


def _of_class(rows: CommandRows, command_class: CommandClass) -> CommandRows:
    return rows[rows.command_class == command_class]


def _io(rows: CommandRows) -> CommandRows:
    return rows[rows.command_class <= CommandClass.WRITES]


def slow_disks(path: PathRecord) -> Iterator[Fault]:
    faults = list(map(Fault.of, path.find(Code.SLOW_DISK)))
    volumes = {fault.volume for fault in faults}
    slow = {volume for volume in volumes if _slow_classes(path.commands_to(volume))}
    return (fault for fault in faults if fault.volume in slow)


def _slow_classes(rows: CommandRows) -> dict[CommandClass, CommandRows]:
    """Return the slow commands of each class in which they are the majority."""
    found = {}
    for command_class in _JUDGED:
        own = _of_class(rows, command_class)
        slow, quick = own[slow_in_array(own)], own[~slow_in_array(own)]
        if own.count.sum() < LEAST_COMMANDS or slow.count.sum() <= quick.count.sum():
            continue
        # A part of the capture with less load may show that the disk itself is quick.
        light = quick[_CHANGE_FACTOR * quick.per_command("array") < slow.median("array")]
        if 20 * light.count.sum() < own.count.sum() or not is_own_load(slow, light):
            found[command_class] = slow
    return found


def describe_slow_disk(case: Case) -> Description:
    path, volume = case.path, case.faults[0].volume
    assert volume
    rows = path.commands_to(volume)
    classes = _slow_classes(rows)
    phrases = [
        f"{slow.count.sum():,.0f} of {_of_class(rows, own).count.sum():,.0f} {own.name.lower()} "
        f"waited {lasting(slow.mean('array'))}"
        for own, slow in classes.items()
    ]
    slow = CommandRows.concat(list(classes.values()))
    cost_ns, check, more = float(slow.array.sum()), _CHECK_DISKS, list[str]()
    if list(classes) == [CommandClass.FLUSHES]:
        check = "the array's write cache and its battery, and the disks behind that LUN"
        more.append("A flush is a SYNCHRONIZE CACHE command.")
    elif 2 * path.volumes[volume].arrays_window_ns > cost_ns:
        how, check = MANNERS[Manner.SMALL_WINDOW]
        more.append(how)
    if case.followed:
        more.append(
            f"The longest wait was {lasting(max(event.longest_ns for event in case.evidence))}."
        )
    what = f"{case.place} is slow for {path.host_name}: {' and '.join(phrases)}"
    of_many = f"find {case.place} slow"
    if 2 * slow.unproven.sum() > cost_ns:
        what += " on average, in the array or in a queue on the way"
        return Description(what, of_many, SETTLE[h.TARGET], tuple(more), cost_ns, is_proven=False)
    return Description(f"{what} in the array, on average", of_many, check, tuple(more), cost_ns)


def stalls(path: PathRecord, end: int) -> Iterator[Fault]:
    """Yield the times in which commands waited long for one end. Only repeats are a problem."""
    for event in path.find(Code.STALL):
        if event.sender == end:
            yield Fault(
                (event,), event.span, event.span, event.kind.lun if end == h.TARGET else None
            )


def describe_stalls(case: Case, end: int) -> Description | None:
    path, part, spans = case.path, _PARTS[end], case.spans
    longest_ns = max(event.longest_ns for event in case.evidence)
    if len(spans) < 2 and case.length_ns < max(_LASTING_NS, 2 * longest_ns):
        return None
    rows = _io(path.commands_to(case.faults[0].volume))
    is_held = during(rows, spans) & (rows.per_command(part) >= STALL_NS)
    held, usual = rows[is_held], rows[~is_held]
    if not (len(held) and len(usual)) or is_own_load(held, usual):
        return None
    is_alike = np.isin(rows.command_class, held.command_class)
    alike = rows[is_alike & (4 * rows.per_command("bytes") >= held.median("bytes"))]
    cost_ns = float(getattr(held, part).sum())
    is_rare = cost_ns < STALL_SHARE * alike.total.sum()
    if is_rare or STALL_FACTOR * alike.median("total") > held.median(part):
        return None

    who, whom = case.place, path.host_name
    if end == h.INITIATOR:
        who, whom = f"The host {path.host_name}", str(path.portal)
    names = " and ".join(CommandClass(own).name.lower() for own in np.unique(held.command_class))
    what = f"{who} kept {whom} waiting {times(len(spans))}, for up to {lasting(longest_ns)}"
    more = [
        f"{held.count.sum():,.0f} of {alike.count.sum():,.0f} {names} "
        f"({held.count.sum() / alike.count.sum():.1%}) stalled, and the others take about "
        f"{lasting(alike.median('total'))}.",
        *_period(spans),
    ]
    if end == h.INITIATOR:
        more.append("It did not send data that was due, or did not take the data that it was sent.")
    is_proven = bool(2 * held.unproven.sum() <= cost_ns)
    check = WHEN_IDLE[end] if is_proven else SETTLE[end]
    more += [] if is_proven else [_OR_A_QUEUE]
    description = Description(
        what, f"stall on {case.place}", check, tuple(more), cost_ns, is_proven=is_proven
    )
    return _with_neighbour(description, case, rows)


def _period(spans: list[Span]) -> Iterator[str]:
    """Yield a sentence that gives the interval between some stalls, if they come regularly."""
    gaps_ns = np.diff([span.since_ns for span in spans])
    if len(gaps_ns) >= 2 and np.ptp(gaps_ns) <= np.median(gaps_ns) / 4:
        yield f"That happens about every {lasting(float(np.median(gaps_ns)))}."


def _with_neighbour(description: Description, case: Case, rows: CommandRows) -> Description:
    neighbour = busy_neighbour(case.path, rows, case.spans)
    if neighbour is None:
        return description
    return description._replace(
        more=(neighbour.sentence, *description.more),
        check=f"whether that work can be limited or moved; then {description.check}",
        other_hosts=(neighbour.host,),
    )


def latency_changes(path: PathRecord, part: str) -> Iterator[Fault]:
    """Yield the times in which one part of the latency of some class was far above its usual."""
    for volume, sums in path.volumes.items():
        if sums.total_ns < LEAST_COMMANDS * _CHANGE_NS:
            continue
        rows = path.commands_to(volume)
        for command_class in _JUDGED:
            own = _of_class(rows, command_class)
            own = own.sorted_by(own.time_ns)
            if own.count.sum() < 2 * LEAST_COMMANDS:
                continue
            for measured in ("path", "array") if part != "host" else (part,):
                for slow, usual in _slow_runs(own, measured, path.histories.interval_ns):
                    if _blamed(path, slow, usual, measured) == part and not _has_more_load(
                        rows, slow, usual
                    ):
                        yield _change(path, volume, slow, usual, measured == part)


def _slow_runs(
    rows: CommandRows, part: str, finest_ns: int
) -> Iterator[tuple[CommandRows, CommandRows]]:
    """Yield each lasting series of commands with a raised median, and the usual commands.

    The rows are in time order. The usual level is the lowest that the median kept to for 2 s.
    """
    width_ns = max(_INTERVAL_NS, finest_ns)
    first, interval = groups(rows.time_ns // width_ns)
    needed = -(-_LASTING_NS // width_ns)
    if len(first) < 2 * needed - 1:
        return
    medians = rows.medians(part, interval)
    level_ns = np.lib.stride_tricks.sliding_window_view(medians, needed).max(axis=1).min()
    limit_ns = max(_CHANGE_FACTOR * level_ns, level_ns + _CHANGE_NS)
    is_raised, is_slow = medians >= limit_ns, rows.per_command(part) >= limit_ns
    usual = rows[(medians <= 2 * level_ns + _CHANGE_NS / 10)[interval] & ~is_slow]
    # Commands that are few and far between show no level, unless the slow ones fill the time.
    usual_ns = width_ns * len(np.unique(usual.time_ns // width_ns))
    is_busy = usual.count.sum() * _LASTING_NS >= LEAST_COMMANDS * usual_ns
    starts = np.flatnonzero(changes(is_raised))
    for low, high in zip(starts, following(starts, len(medians)), strict=True):
        if is_raised[low] and len(usual):
            near = slice(*np.searchsorted(interval, (low - 1, high + 1)))
            slow = rows[near][_densest(is_slow[near], rows.count[near])]
            # One long wait is a stop, and no change: commands must keep coming, and be slow.
            if slow.count.sum() < LEAST_COMMANDS or high - low < min(3, needed):
                continue
            length_ns = slow.span.length_ns
            if length_ns >= _LASTING_NS and (is_busy or 4 * slow.total.sum() >= length_ns):
                yield slow, usual


def _densest(is_slow: Array, count: Array) -> slice:
    """Return the consecutive rows in which slow commands outnumber the others by the most."""
    lead = np.append(0, np.cumsum(np.where(is_slow, count, -count)))
    stop = int(np.argmax(lead - np.minimum.accumulate(lead)))
    return slice(int(np.argmin(lead[: stop + 1])), stop)


def _blamed(path: PathRecord, slow: CommandRows, usual: CommandRows, part: str) -> str:
    """Return the part to blame for a rise in latency: array, host or path.

    Return "" if loss, delayed ACKs or another part explains the rise.
    """
    rise_ns = slow.mean(part) - usual.mean(part)
    if slow.mean("loss") + slow.mean("delayed_ack") >= rise_ns / 2:
        return ""
    if any(4 * rise_ns < slow.mean(other) - usual.mean(other) for other in _WHERE):
        return ""  # it is a side effect of a much larger rise
    is_unproven = 2 * slow.unproven.sum() > slow.array.sum()
    return "path" if part == "array" and is_unproven and _new_route(path, slow.span) else part


def _has_more_load(rows: CommandRows, slow: CommandRows, usual: CommandRows) -> bool:
    """Return whether the LUN's own load, in reads and writes together, explains a slow run."""
    rows = _io(rows)
    is_inside = during(rows, [slow.span])
    is_usual = np.isin(rows.time_ns // _INTERVAL_NS, usual.time_ns // _INTERVAL_NS) & ~is_inside
    inside, outside = rows[is_inside], rows[is_usual]
    if not (len(inside) and len(outside)):
        return False
    usual_ns = _INTERVAL_NS * len(np.unique(outside.time_ns // _INTERVAL_NS))
    moves_more = inside.bytes.sum() / slow.span.length_ns >= 2 * outside.bytes.sum() / usual_ns
    is_io = slow.command_class[0] != CommandClass.FLUSHES
    return bool(moves_more or (is_io and is_own_load(inside, outside)))


def _new_route(path: PathRecord, span: Span) -> str:
    """Return a sentence on a change of TTL at the start or the end of a span, or ""."""
    for stream in path.streams:
        for at, before, after in stream.ttl_changes:
            if min(abs(at.time_ns - edge_ns) for edge_ns in span) <= LULL_NS:
                return (
                    f"The TTL of the {h.SENDERS[stream.sender]}'s packets changed from {before} to "
                    f"{after} at that time, so the route changed."
                )
    return ""


def _change(
    path: PathRecord,
    volume: tuple[int, str | None],
    slow: CommandRows,
    usual: CommandRows,
    is_measured: bool,
) -> Fault:
    before_ns, after_ns = usual.median("total"), slow.median("total")
    command_class = CommandClass(slow.command_class[0])
    kind = LatencyChange(
        Code.LATENCY_CHANGE,
        f"{command_class.name.lower()} went from {lasting(before_ns)} to {lasting(after_ns)}",
        lun=volume[0],
        command_class=command_class,
        extra_ns=float(slow.total.sum() - before_ns * slow.count.sum()),
        after_ns=after_ns,
        trips_ns=(usual.median("round_trip"), slow.median("round_trip")),
        is_proven=not is_measured or bool(2 * slow.unproven.sum() <= slow.total.sum()),
    )
    places = (own.record.place for own in path.path_connections.values())
    place = next((place for place in places if place.target_name == volume[1]), None)
    frames, commands = tuple(slow.frame[:FRAMES_KEPT].tolist()), int(slow.count.sum())
    return Fault.of(
        Event(
            kind, slow.span, frames, commands, int(slow.longest.max()), int(slow.time_ns[-1]), place
        )
    )


def describe_change(case: Case, part: str) -> Description:
    rises = sorted(
        kinds_in(case.evidence, LatencyChange), key=lambda rise: (rise.command_class, rise.after_ns)
    )
    worst_by_class = {rise.command_class: rise.detail for rise in rises}
    is_proven = part == "path" or all(rise.is_proven for rise in rises)
    where = _WHERE[part] if is_proven else f"{_WHERE[part]}, or in a queue on the way"
    more = [f"These are medians, and the extra time was spent {where}."]
    if len(case.spans) > 1:
        more += [f"That happened {times(len(case.spans))}.", *_period(case.spans)]
    before_ns, after_ns = max((rise.trips_ns for rise in rises), key=lambda trips: trips[1])
    if after_ns >= 2 * before_ns + _CHANGE_NS / 10:
        more.append(f"The round trip rose from {lasting(before_ns)} to {lasting(after_ns)}.")
    if route := _new_route(case.path, case.spans[0]):
        more.append(route)
    description = Description(
        f"{case.place} became slow for {case.path.host_name}: "
        + in_a_row(list(worst_by_class.values())),
        f"saw {case.place} become slow {_WHERE[part]}",
        _CHECK_AFTER_CHANGE[part]
        if is_proven
        else SETTLE[h.INITIATOR if part == "host" else h.TARGET],
        tuple(more),
        sum(rise.extra_ns for rise in rises),
        is_proven=is_proven,
    )
    return _with_neighbour(description, case, case.path.commands_to(case.faults[0].volume))


array_stalls = partial(stalls, end=h.TARGET)
host_stalls = partial(stalls, end=h.INITIATOR)
array_changes = partial(latency_changes, part="array")
host_changes = partial(latency_changes, part="host")
path_changes = partial(latency_changes, part="path")

KINDS = (
    ProblemKind("slow-disk", "array", describe_slow_disk, (slow_disks,), LULL_NS),
    ProblemKind("array-stalls", "array", partial(describe_stalls, end=h.TARGET), (array_stalls,)),
    ProblemKind("host-stalls", "host", partial(describe_stalls, end=h.INITIATOR), (host_stalls,)),
    ProblemKind("array-slowed", "array", partial(describe_change, part="array"), (array_changes,)),
    ProblemKind("host-slowed", "host", partial(describe_change, part="host"), (host_changes,)),
    ProblemKind("path-slowed", "path", partial(describe_change, part="path"), (path_changes,)),
)
