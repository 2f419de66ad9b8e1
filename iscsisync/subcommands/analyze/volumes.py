"""Sum up each host's use of each LUN, over all its paths."""

from collections import defaultdict

import numpy as np

from iscsisync.base.addresses import host_name
from iscsisync.base.columns import Array, Table, each, grown
from iscsisync.diagnosis.examination import Examination, Examined
from iscsisync.diagnosis.failures import ROUTINE, Excuse
from iscsisync.diagnosis.luns import Lun
from iscsisync.report.problems import Problem
from iscsisync.scsi.hosts import Host
from iscsisync.subcommands.analyze.result import Volume
from iscsisync.subcommands.analyze.summary import CommandMeter

_Key = tuple[Host, str, int]  # the host, the target and the LUN


class _Use(Table):
    """A row a LUN of `LunIndex`."""

    commands: Array
    failed: Array
    routine: Array
    moved_bytes: Array


class _Excused(Table):
    """Failures that are routine unless they go on."""

    lun: Array
    refusal: Array
    time_ns: Array


class VolumeMeter:
    def __init__(self, examination: Examination) -> None:
        self._examination, self._use = examination, _Use.empty()
        self._excused: list[_Excused] = []

    def add(self, examined: Examined, wanted: Array) -> None:
        commands, size = examined.tasks.commands, len(self._examination.index.luns)
        moved_bytes = commands.fields["transfer_length"] * (examined.reads | examined.writes)
        new = _Use(wanted, commands.failed, examined.excuses == ROUTINE, moved_bytes)
        for name, amounts in vars(new).items():
            sums = np.bincount(examined.luns, amounts * wanted, size).astype(np.int64)
            setattr(self._use, name, grown(getattr(self._use, name), size) + sums)
        excused = _Excused(examined.luns, examined.excuses, commands.over_ns)
        self._excused.append(excused[wanted & (examined.excuses > ROUTINE)])

    def volumes(self, meter: CommandMeter, duration_s: float) -> list[tuple[Volume, list[Lun]]]:
        """Return each volume with its LUN on each path. With no duration, no times are known."""
        luns, members = self._examination.index.luns, defaultdict(list)
        for index, lun in enumerate(luns):
            members[_key(lun)].append(index)
        numbers = {key: number for number, key in enumerate(members)}
        times = meter.times_by_volume([numbers[_key(lun)] for lun in luns]) if duration_s else {}
        routine = self._use.routine.tolist()
        for index, *excuse in each(*vars(_Excused.concat(self._excused)).values()):
            routine[index] += self._examination.failures.is_routine(Excuse(*excuse))
        uses = list(
            zip(
                self._use.commands.tolist(),
                self._use.failed.tolist(),
                routine,
                self._use.moved_bytes.tolist(),
                strict=True,
            )
        )

        volumes = []
        for key, own in members.items():
            commands, failed, excused, moved = map(
                sum, zip(*(uses[index] for index in own), strict=True)
            )
            served = times.get(numbers[key])
            volume = Volume(
                initiator=host_name(luns[own[0]].host),
                target=key[1],
                lun=key[2],
                commands=commands,
                failed=failed,
                bytes=moved,
                commands_per_s=commands / duration_s if duration_s else None,
                bytes_per_s=moved / duration_s if duration_s else None,
                p50_s=served.p50_s if served else None,
                p99_s=served.p99_s if served else None,
                routine_failures=excused,
                initiator_name=luns[own[0]].initiator,
            )
            if commands:
                volumes.append((volume, [luns[index] for index in own]))
        return volumes


def _key(lun: Lun) -> _Key:
    return lun.initiator or lun.host, lun.target or str(lun.portal), lun.number


def worst_first(volumes: list[tuple[Volume, list[Lun]]], problems: list[Problem]) -> list[Volume]:
    """Return the volumes in the order of their problems, then of their errors and their times."""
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
