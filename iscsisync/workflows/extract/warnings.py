"""The warnings of `extract` about which volume a command went to."""

from collections import defaultdict
from collections.abc import Iterator

from iscsisync.common.warnings import WarningMessage
from iscsisync.workflows.extract.volumes import Disk


def about_volumes(twins: dict[Disk, list[Disk]], *, one_target: bool) -> Iterator[WarningMessage]:
    """Yield one warning of each kind, about the first volume that it applies to."""
    found: dict[str, WarningMessage] = {}
    for warning in (*_about_twins(twins), *_about_pairs(twins), *_about_each(twins, one_target)):
        found.setdefault(warning.code, warning)
    yield from found.values()


def _named(volume: Disk) -> str:
    return f"LUN {volume.first.lun} of {volume.first.name}"


def _about_twins(twins: dict[Disk, list[Disk]]) -> Iterator[WarningMessage]:
    for volume in sorted(twins, key=lambda volume: (volume.first.lun, volume.start)):
        for other in twins[volume]:
            if (volume.is_anonymous or other.is_anonymous) and not volume.shares_a_lun_with(other):
                yield WarningMessage(
                    "paths-may-share-volume",
                    "paths with no login in the capture may lead to one volume "
                    f"(LUN {volume.first.lun}), so each one's writes leave the others' blocks "
                    "unconfirmed; if they do, give --one-target",
                )
            elif other.start <= volume.start:
                yield WarningMessage(
                    "volume-may-have-changed",
                    f"{_named(volume)} may be another volume from frame {volume.start} on, so it "
                    "has a new image from there; what that overwrites is not confirmed in the old",
                )


def _about_pairs(twins: dict[Disk, list[Disk]]) -> Iterator[WarningMessage]:
    """Yield a warning where one LUN or one identifier is known to stand for two volumes."""
    at_address: dict[object, Disk] = {}
    named: defaultdict[str | None, list[Disk]] = defaultdict(list)
    for volume in sorted(twins, key=lambda volume: volume.start):
        for path in volume.paths:
            earlier = at_address.setdefault((path.name, path.lun, path.initiator), volume)
            if earlier is not volume and earlier not in twins[volume]:
                yield WarningMessage(
                    "volume-changed",
                    f"{_named(volume)} is another volume from frame {volume.start} on, and has "
                    "a new image from there",
                )
        if not volume.identifier:
            continue
        for earlier in named[volume.identifier]:
            if earlier.targets.isdisjoint(volume.targets) and earlier not in twins[volume]:
                yield WarningMessage(
                    "identifier-shared",
                    f"{_named(earlier)} and {_named(volume)} have one identifier but other "
                    "capacities, so they are taken for two volumes",
                )
        named[volume.identifier].append(volume)


def _about_each(twins: dict[Disk, list[Disk]], one_target: bool) -> Iterator[WarningMessage]:
    for volume in twins:
        used = [path for path in volume.paths if path.operations]
        hosts = {path.initiator for path in used} - {None}
        targets, portals = {path.name for path in used}, {path.portal for path in used}
        if len(hosts) > 1 and not (volume.identifier or one_target):
            yield WarningMessage(
                "volume-assumed",
                f"LUN {volume.first.lun} is taken to be one volume for {len(hosts)} hosts; "
                "if it is not, extract each host's with --host",
            )
        if len(targets) > 1 and len(portals) > 1 and not one_target:
            yield WarningMessage(
                "identifier-assumed",
                f"{_named(volume)} is taken to be one volume with that of another target, by its "
                "identifier; if they are two servers with a default one, extract each with --host",
            )
        if volume.may_hold_the_next:
            yield WarningMessage(
                "change-unseen",
                f"{_named(volume)} became another volume with no report of it in the capture, so "
                "the earlier image may hold blocks of the later, and none of it is confirmed",
            )
        if not volume.is_surely_a_disk and any(operation.parts for operation in volume.operations):
            result = "it gets no image" if volume.may_be_tape else "no block is confirmed"
            yield WarningMessage(
                "may-not-be-disk",
                f"{_named(volume)} shows only six-byte commands, which a tape takes too, "
                f"so {result}",
            )
