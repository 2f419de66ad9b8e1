"""Sum up each host's use of each LUN, over all its paths."""

from collections import Counter, defaultdict

from iscsisync.base.codes import Code
from iscsisync.diagnosis.luns import Lun
from iscsisync.diagnosis.paths import PathRecord, Sums
from iscsisync.diagnosis.problems import Problem
from iscsisync.subcommands.analyze.result import Volume
from iscsisync.subcommands.analyze.summary import CommandMeter
from iscsisync.tcp.endpoints import host_name

_Key = tuple[int, str, int]  # the host, the target and the LUN
_NOT_ROUTINE_AFTER_ALL = (Code.PERSISTENT_REFUSAL, Code.LOCK_CONTENTION)


def volumes_of(
    luns: list[Lun], paths: list[PathRecord], meter: CommandMeter, duration_s: float
) -> list[tuple[Volume, list[Lun]]]:
    """Return each volume with its LUN on each path. With no duration, no times are known."""
    members: defaultdict[_Key, list[Lun]] = defaultdict(list)
    for lun in luns:
        members[_key(lun)].append(lun)
    numbers = {key: number for number, key in enumerate(members)}
    times = meter.times_by_volume([numbers[_key(lun)] for lun in luns]) if duration_s else {}
    sums: dict[Lun, Sums] = {}
    persistent = Counter[tuple[int, object, int | None]]()
    for path in paths:
        sums |= path.luns
        for one in path.find(*_NOT_ROUTINE_AFTER_ALL):
            persistent[path.host, path.portal, one.event.kind.lun] += one.event.count

    volumes = []
    for key, own in members.items():
        commands, failed, routine, moved = (
            int(sum(getattr(sums[lun], name) for lun in own))
            for name in ("commands", "failed", "routine", "moved_bytes")
        )
        routine -= sum(persistent[lun.host, lun.portal, lun.number] for lun in own)
        served = times.get(numbers[key])
        volume = Volume(
            initiator=host_name(key[0]),
            target=key[1],
            lun=key[2],
            commands=commands,
            failed=failed,
            bytes=moved,
            commands_per_s=commands / duration_s if duration_s else None,
            bytes_per_s=moved / duration_s if duration_s else None,
            p50_s=served.p50_s if served else None,
            p99_s=served.p99_s if served else None,
            routine_failures=max(0, routine),
        )
        if commands:
            volumes.append((volume, own))
    return volumes


def _key(lun: Lun) -> _Key:
    return lun.host, lun.target or str(lun.portal), lun.number


def worst_first(volumes: list[tuple[Volume, list[Lun]]], problems: list[Problem]) -> list[Volume]:
    """Return the volumes in the order of their problems, then of their errors and their times."""
    ranks: dict[tuple[str, str, int | None], int] = {}
    for rank, problem in enumerate(problems):
        ranks.setdefault((problem.initiator, problem.target, problem.lun), rank)

    def badness(volume: Volume, luns: list[Lun]) -> tuple[float, ...]:
        rank = min(
            ranks.get((volume.initiator, str(lun.portal), number), len(problems))
            for lun in luns
            for number in (lun.number, None)
        )
        return rank, volume.routine_failures - volume.failed, -(volume.p50_s or 0), -volume.commands

    return [volume for volume, _ in sorted(volumes, key=lambda pair: badness(*pair))]
