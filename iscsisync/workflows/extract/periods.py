"""`extract`, second step: cut each LUN's history wherever another volume may have taken its place.

A target reports such a change to every connection that was open, in answer to its next command. So
the change lies between the last command that a connection was served and the report.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import combinations, pairwise

from iscsisync.scsi.answers import Sign
from iscsisync.workflows.extract.identity import VolumeDescription
from iscsisync.workflows.extract.operations import Attachment, Operation, Reading

_SCAN_NS = 10**9  # the longest from a new connection's INQUIRY to its next command


@dataclass(eq=False)
class VolumeChange:
    command: Operation  # the command that reported the change
    sign: Sign
    path: Attachment
    since: int  # the change came after this frame
    skew_ns: int  # how early the capture may show an answer
    last_until: int = 0  # the path shows that no other change came before this frame

    @property
    def frame(self) -> int:
        return self.command.last_frame

    def precedes(self, command: Operation) -> bool:
        return command is self.command or self.command.precedes(command, self.skew_ns)

    def follows(self, command: Operation) -> bool:
        return command.precedes(self.command, self.skew_ns)

    def explains(self, later: "VolumeChange") -> bool:
        """Return whether `later` is this same change of volume, reported on another path."""
        is_alike = later.sign is self.sign and later.path is not self.path
        return is_alike and later.since < self.frame and later.frame < self.last_until


@dataclass(eq=False)
class VolumePeriod:
    """A span of time in which a LUN held the same volume, with the connections that used it."""

    paths: list[Attachment]
    start: int  # a frame
    changes: list[VolumeChange]  # all changes of this LUN
    may_hold_the_next: bool  # it is unknown at which command the next volume appeared


@dataclass
class LunHistory:
    periods: list[VolumePeriod] = field(default_factory=list)
    # The commands that were in flight at a change, each with the parts that it may belong to.
    straddling: list[tuple[Operation, list[Attachment]]] = field(default_factory=list)


def history_of(paths: list[Attachment], skew_ns: int, *, one_target: bool) -> LunHistory:
    by_target: defaultdict[str, list[Attachment]] = defaultdict(list)
    for path in paths:
        path.served.sort(key=lambda command: command.began)
        by_target["" if one_target else path.name].append(path)
    history = LunHistory()
    for of_target in by_target.values():
        reported = _reported_changes(of_target, skew_ns)
        _drop_shared_identifiers(of_target, reported)
        for alike in _by_lun(of_target):
            changes = _changes_of(alike, reported, skew_ns)
            _add_periods(history, alike, changes)
    return history


def _reported_changes(paths: list[Attachment], skew_ns: int) -> list[VolumeChange]:
    """Return the changes that one target reported, in order."""
    first_served: dict[object, int] = {}
    busy = [path for path in paths if path.served]
    for path in sorted(busy, key=lambda path: path.served[0].began):
        first_served.setdefault((path.initiator, path.lun), path.served[0].began.frame)
    changes = []
    for path in paths:
        own: list[VolumeChange] = []
        for report in sorted(path.reports, key=lambda report: report.command.over):
            since = _last_served(path, report.command)
            change = VolumeChange(report.command, report.sign, path, since, skew_ns)
            was_there = first_served.get((path.initiator, path.lun), change.frame) < change.frame
            if was_there or change.sign is Sign.LUN_LIST:
                own.append(change)
        for change, following in pairwise(own):
            change.last_until = following.since
        if own and path.served:
            own[-1].last_until = path.served[-1].began.frame
        changes += own
    return sorted(changes, key=lambda change: change.frame)


def _last_served(path: Attachment, before: Operation) -> int:
    """Return the frame of the last command on a path that certainly ended before `before` began."""
    count = bisect_left(path.served, before.began, key=lambda command: command.began)
    for index in reversed(range(count)):
        if path.served[index].precedes(before, 0):
            return path.served[index].began.frame
    return path.opened


def _drop_shared_identifiers(paths: list[Attachment], changes: list[VolumeChange]) -> None:
    """Drop the identifiers that a target gives to several LUNs at once. They identify nothing."""
    frames = [change.frame for change in changes]
    luns: defaultdict[tuple[object, int], set[int]] = defaultdict(set)
    for path in paths:
        for reading in path.readings:
            if reading.identifier:
                seen = reading.identifier, path.name, path.initiator
                luns[seen, bisect_left(frames, reading.frame)].add(path.lun)
    shared = {seen for (seen, _), numbers in luns.items() if len(numbers) > 1}
    for path in paths:
        path.readings = [
            reading
            for reading in sorted(path.readings, key=lambda reading: reading.frame)
            if (reading.identifier, path.name, path.initiator) not in shared
        ]


def _by_lun(paths: list[Attachment]) -> Iterator[list[Attachment]]:
    """Yield the paths to each LUN of a target; by host, if hosts see different volumes there."""
    luns: defaultdict[int, defaultdict[object, list[Attachment]]]
    luns = defaultdict(lambda: defaultdict(list))
    for path in paths:
        luns[path.lun][path.initiator].append(path)
    for hosts in luns.values():
        readings = [[r for path in own for r in path.readings] for own in hosts.values()]
        if any(_are_of_two_volumes(*pair) for pair in combinations(readings, 2)):
            yield from hosts.values()
        else:
            yield [path for own in hosts.values() for path in own]


def _are_of_two_volumes(first: list[Reading], second: list[Reading]) -> bool:
    named = [{r.identifier for r in readings if r.identifier} for readings in (first, second)]
    if all(named):
        return named[0].isdisjoint(named[1])
    return VolumeDescription(first).differs_in_size(VolumeDescription(second))


def _changes_of(
    paths: list[Attachment], reported: list[VolumeChange], skew_ns: int
) -> list[VolumeChange]:
    """Return each change that may concern the paths to one LUN, once and in order."""
    changes: list[VolumeChange] = []
    for change in reported:
        is_about_it = change.sign is Sign.LUN_LIST or change.path in paths
        if is_about_it and not any(earlier.explains(change) for earlier in changes[-2:]):
            changes.append(change)
    for path in paths:
        placed = (_placed(reading, path, paths, changes) for reading in path.readings)
        path.readings = [reading for reading in placed if reading]
    unreported = [change for path in paths for change in _contradictions(path, changes, skew_ns)]
    return sorted(changes + unreported, key=lambda change: change.frame)


def _placed(
    reading: Reading, path: Attachment, paths: list[Attachment], changes: list[VolumeChange]
) -> Reading | None:
    """Return a reading, dated within the period that it describes; or None if that is not known."""
    first, last = _periods_of(reading.command, changes)
    if first != last:
        return None
    if not reading.identifier or last == len(changes):
        return reading
    # INQUIRY reports no change, so it may describe a new volume before the report comes.
    report = changes[last].command
    if _last_served(path, report) > reading.frame:
        return reading
    # A host's scan begins with INQUIRY, and tgt greets every new connection with a report.
    is_greeting = changes[last].path is path and changes[last].since == path.opened
    is_prompt = report.began.time_ns - reading.command.began.time_ns < _SCAN_NS
    is_idle = not any(_was_served_between(other, reading.command, report) for other in paths)
    return reading._replace(command=report) if is_greeting and is_prompt and is_idle else None


def _was_served_between(path: Attachment, first: Operation, second: Operation) -> bool:
    return _last_served(path, second) > max(path.opened, first.began.frame)


def _contradictions(
    path: Attachment, changes: list[VolumeChange], skew_ns: int
) -> Iterator[VolumeChange]:
    """Yield a change wherever a path describes another volume, and none was reported."""
    described, period, since = VolumeDescription(), 0, path.opened
    for reading in path.readings:
        own_period = _periods_of(reading.command, changes)[0]
        if own_period != period:
            described, period = VolumeDescription(), own_period
        elif described.is_contradicted_by(reading):
            yield VolumeChange(reading.command, Sign.CONTRADICTION, path, since, skew_ns)
            described = VolumeDescription()
        described.add(reading)
        since = reading.frame


def _periods_of(command: Operation, changes: list[VolumeChange]) -> tuple[int, int]:
    """Return the first and last period in which a command may have run.

    Period n lies after n changes of volume.
    """
    first = bisect_left(changes, command.last_frame + 1, key=lambda change: change.frame)
    while first and not changes[first - 1].precedes(command):
        first -= 1
    last = first
    while last < len(changes) and not changes[last].follows(command):
        last += 1
    return first, last


def _add_periods(history: LunHistory, paths: list[Attachment], changes: list[VolumeChange]) -> None:
    together: defaultdict[tuple[int, int], list[Attachment]] = defaultdict(list)
    for path in paths:
        for number, part in _parts_of(path, changes, history).items():
            # A connection that opened about the time of a change may be on either side of it.
            stands_alone = any(
                change.since < path.opened < change.frame for change in changes[number:]
            )
            together[number, path.opened if stands_alone else 0].append(part)
    for (number, _), parts in together.items():
        start = changes[number - 1].frame if number else 0
        is_cut_unseen = number < len(changes) and changes[number].sign is Sign.CONTRADICTION
        agree = VolumeDescription(r for part in parts for r in part.readings).is_consistent
        for group in [parts] if agree else [[part] for part in parts]:
            first_frame = max(start, min(part.opened for part in group))
            history.periods.append(VolumePeriod(group, first_frame, changes, is_cut_unseen))


def _parts_of(
    path: Attachment, changes: list[VolumeChange], history: LunHistory
) -> dict[int, Attachment]:
    """Return what a path did in each period, by the period's number."""
    parts: defaultdict[int, Attachment]
    parts = defaultdict(lambda: replace(path, operations=[], left_out=[], readings=[]))
    for operation in path.operations:
        first, last = _periods_of(operation, changes)
        if first == last:
            parts[first].operations.append(operation)
        else:
            history.straddling.append((operation, [parts[n] for n in range(first, last + 1)]))
    for reading in path.readings:
        first, last = _periods_of(reading.command, changes)
        if first == last:
            parts[first].readings.append(reading)
    for entry in path.left_out:
        number = bisect_left(changes, entry.frame, key=lambda change: change.frame)
        parts[number].left_out.append(entry)
    return parts
