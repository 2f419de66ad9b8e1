"""Sum up each host's use of each LUN, over all its paths."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from iscsisync.common.addresses import host_name
from iscsisync.common.columns import NEVER, Array, Table, changes, each, grown
from iscsisync.common.spans import Span, envelope, joined
from iscsisync.diagnosis.descriptions import Problem
from iscsisync.diagnosis.diagnoser import DiagnosedChunk, Diagnoser
from iscsisync.diagnosis.failures import ROUTINE, ExpectedError
from iscsisync.scsi.hosts import Host, host_of
from iscsisync.scsi.luns import Lun
from iscsisync.tcp.positions import connection_of, stream_id_of
from iscsisync.workflows.analyze.profile import Profiles
from iscsisync.workflows.analyze.result import Volume
from iscsisync.workflows.analyze.summary import CommandMeter, over

_Key = tuple[Host, str, int]  # the host, the target and the LUN


class Presence:
    """Tracks when each host was present: from a connection's first PDU to its last activity."""

    def __init__(self) -> None:
        self._open: dict[int, Span] = {}  # by connection
        self._spans: defaultdict[Host, list[Span]] = defaultdict(list)

    def add(self, diagnosed: DiagnosedChunk) -> None:
        pdus, commands = diagnosed.chunk.pdus, diagnosed.tasks.commands
        unanswered = commands[~commands.has_status]
        for stream_ids, since_ns, until_ns in (
            (stream_id_of(pdus.start), pdus.time_ns, pdus.last_ns),
            (unanswered.stream_id, unanswered.first_ns, unanswered.end_ns),
        ):
            connection = connection_of(stream_ids)
            first = np.flatnonzero(changes(connection))
            ends = np.minimum.reduceat(since_ns, first), np.maximum.reduceat(until_ns, first)
            for index, since, until in each(connection[first], *ends):
                span = Span(since, until)
                self._open[index] = envelope((span, self._open.get(index, span)))
        for record in diagnosed.chunk.ended:
            if life := self._open.pop(connection_of(record.stream_id), None):
                self._spans[host_of(record.login, record.endpoints[0].address)].append(life)

    def seconds(self, hosts: Iterable[Host], period: Span) -> float:
        """Return for how many seconds of a period any of some hosts was present."""
        spans = joined(span for host in hosts for span in self._spans[host])
        within_ns = (
            min(until, period.until_ns) - max(since, period.since_ns) for since, until in spans
        )
        return sum(max(0, length_ns) for length_ns in within_ns) / 10**9


class _Use(Table):
    """Totals with one row per volume."""

    commands: Array
    failed: Array
    routine: Array
    moved_bytes: Array
    reads: Array
    busy_us: Array  # the commands' times within the period, added up


class _ExpectedErrors(Table):
    """Failures that are routine unless they persist."""

    volume: Array
    refusal: Array
    time_ns: Array


class VolumeMeter:
    def __init__(self, diagnoser: Diagnoser) -> None:
        self._diagnoser, self._use = diagnoser, _Use.empty()
        self._expected: list[_ExpectedErrors] = []
        self._numbers: dict[_Key, int] = {}
        self._volume_of: list[int] = []  # by LUN
        self._profiles, self._presence = Profiles(), Presence()

    def add(self, diagnosed: DiagnosedChunk, wanted: Array, period: Span) -> None:
        for lun in self._diagnoser.index.luns[len(self._volume_of) :]:
            self._volume_of.append(self._numbers.setdefault(_key(lun), len(self._numbers)))
        commands, size = diagnosed.tasks.commands, len(self._numbers)
        volumes = np.array(self._volume_of, np.int64)[diagnosed.luns]
        moved_bytes = commands.fields["transfer_length"] * (diagnosed.reads | diagnosed.writes)
        routine = diagnosed.expected_errors == ROUTINE
        since_ns, until_ns = (
            time_ns.clip(*period)
            for time_ns in (commands.first_ns, commands.first_ns + commands.total_ns)
        )
        busy_us = (until_ns - since_ns) / 1000
        new = _Use(wanted, commands.failed, routine, moved_bytes, diagnosed.reads, busy_us)
        for name, amounts in vars(new).items():
            sums = np.bincount(volumes, amounts * wanted, size).astype(np.int64)
            setattr(self._use, name, grown(getattr(self._use, name), size) + sums)
        expected = _ExpectedErrors(volumes, diagnosed.expected_errors, commands.over_ns)
        self._expected.append(expected[wanted & (diagnosed.expected_errors > ROUTINE)])
        self._profiles.add(diagnosed, wanted, volumes, size)
        self._presence.add(diagnosed)

    def volumes(self, meter: CommandMeter, period: Span | None) -> list[tuple[Volume, list[Lun]]]:
        """Return each volume with its LUN on each path. If `period` is None, no times are known."""
        members, profiles = defaultdict(list), self._profiles
        for lun, number in zip(self._diagnoser.index.luns, self._volume_of, strict=True):
            members[number].append(lun)
        profiles.finalize(NEVER)
        times = meter.times_by_volume(self._volume_of) if period else {}
        for number, *expected_error in each(*vars(_ExpectedErrors.concat(self._expected)).values()):
            self._use.routine[number] += self._diagnoser.failures.is_routine(
                ExpectedError(*expected_error)
            )
        hosts = {host for host, _, _ in self._numbers}
        present_s = {
            host: self._presence.seconds([host], period) if period else 0 for host in hosts
        }

        volumes = []
        counts = each(
            *vars(self._use).values(), profiles.placed, profiles.sequential, profiles.aligned
        )
        for ((host, target, lun_number), number), own in zip(
            self._numbers.items(), counts, strict=True
        ):
            commands, failed, routine, moved, reads, busy_us, placed, sequential, aligned = own
            served, sizes, seconds = times.get(number), profiles.sizes[number], present_s[host]
            volume = Volume(
                initiator=host_name(members[number][0].host),
                target=target,
                lun=lun_number,
                commands=commands,
                failed=failed,
                bytes=moved,
                commands_per_s=over(commands, seconds),
                bytes_per_s=over(moved, seconds),
                p50_s=served.p50_s if served else None,
                p99_s=served.p99_s if served else None,
                routine_failures=routine,
                initiator_name=members[number][0].initiator,
                read_share=over(reads, sizes.total()),
                io_sizes={str(size): sizes[size] for size in sorted(sizes)},
                sequential_share=over(sequential, placed),
                aligned_share=over(aligned, placed),
                mean_queue_depth=over(busy_us / 10**6, seconds),
            )
            if commands:
                volumes.append((volume, members[number]))
        return volumes

    def seconds_of(self, volumes: list[tuple[Volume, list[Lun]]], period: Span | None) -> float:
        """Return for how long any host of some volumes was present."""
        return (
            self._presence.seconds({_key(luns[0])[0] for _, luns in volumes}, period)
            if period
            else 0
        )


def _key(lun: Lun) -> _Key:
    return lun.initiator or lun.host, lun.target or str(lun.portal), lun.number


def worst_first(volumes: list[tuple[Volume, list[Lun]]], problems: list[Problem]) -> list[Volume]:
    """Sort volumes by the rank of their problems, then by their errors and their latency."""
    ranks: dict[tuple[str, str, int | None], int] = {}
    for rank, problem in enumerate(problems):
        ranks.setdefault((problem.initiator, problem.target, problem.lun), rank)

    def badness(volume: Volume, luns: list[Lun]) -> tuple[float, ...]:
        rank = min(
            ranks.get((host_name(lun.host), str(lun.portal), number), len(problems))
            for lun in luns
            for number in (lun.number, None)
        )
        return rank, volume.routine_failures - volume.failed, -(volume.p50_s or 0), -volume.commands

    return [volume for volume, _ in sorted(volumes, key=lambda pair: badness(*pair))]
