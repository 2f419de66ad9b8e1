"""`extract`, third step: which periods of which paths lead to one volume."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations

from iscsisync.scsi.answers import Sign
from iscsisync.scsi.cdb import Effect
from iscsisync.workflows.extract.identity import VolumeDescription
from iscsisync.workflows.extract.operations import Attachment, Completion, LeftOut, Operation
from iscsisync.workflows.extract.periods import LunHistory, VolumePeriod

BLOCK_SIZES = range(256, (1 << 16) + 1, 4)
PROTECTION_BYTES = 8


@dataclass(eq=False)
class Disk:
    periods: list[VolumePeriod]
    left_out: list[LeftOut] = field(default_factory=list)
    block_bytes: int = 0  # 0 if it is not known
    block_bytes_from: str = "option"

    @cached_property
    def paths(self) -> list[Attachment]:
        return [path for period in self.periods for path in period.paths]

    @cached_property
    def described(self) -> VolumeDescription:
        return VolumeDescription(reading for path in self.paths for reading in path.readings)

    @cached_property
    def targets(self) -> set[str]:
        return {path.name for path in self.paths}

    @cached_property
    def addresses(self) -> set[tuple[str, int]]:
        return {(path.name, path.lun) for path in self.paths}

    @cached_property
    def is_anonymous(self) -> bool:
        return not self.identifier and all(path.initiator is None for path in self.paths)

    @property
    def first(self) -> Attachment:
        """Return the path that the volume is named after."""
        return next((path for path in self.paths if path.initiator is not None), self.paths[0])

    @property
    def start(self) -> int:
        return self.periods[0].start

    @property
    def identifier(self) -> str | None:
        return self.described.identifier

    @property
    def operations(self) -> list[Operation]:
        return [operation for path in self.paths for operation in path.operations]

    @property
    def is_surely_a_disk(self) -> bool:
        return any(path.is_disk for path in self.paths)

    @property
    def may_be_tape(self) -> bool:
        return not self.is_surely_a_disk and all(path.may_be_tape for path in self.paths)

    @property
    def may_hold_the_next(self) -> bool:
        return any(period.may_hold_the_next for period in self.periods)

    def shares_a_lun_with(self, other: "Disk") -> bool:
        """Return whether the same LUN of the same target led to both volumes at some time."""
        is_cut_alike = self.periods[0].changes is other.periods[0].changes
        return is_cut_alike or not self.addresses.isdisjoint(other.addresses)

    def is_contradicted_by(self, other: "Disk") -> bool:
        """Return whether their identifiers or capacities show them to be two volumes."""
        if not self.shares_a_lun_with(other) and self.described.differs_in_size(other.described):
            return True
        return not Disk(self.periods + other.periods).described.is_consistent

    def goes_on_as(self, later: "Disk") -> bool:
        """Return whether a later volume with the same identifier really is this volume."""
        own_luns = {(path.name, path.initiator): path.lun for path in self.paths}
        if any(own_luns.get((p.name, p.initiator), p.lun) != p.lun for p in later.paths):
            return False
        changes = {change for period in self.periods + later.periods for change in period.changes}
        if any(
            change.sign is Sign.ABSENCE and self.start < change.frame <= later.start
            for change in changes
        ):
            return False
        return not self.is_contradicted_by(later)

    def may_be(self, other: "Disk") -> bool:
        """Return whether two volumes that were kept apart may still be the same."""
        if len({self.block_bytes, other.block_bytes} - {0}) > 1:
            return False
        if self.identifier and other.identifier:
            is_other_server = self.targets.isdisjoint(other.targets)
            if is_other_server and self.is_contradicted_by(other):
                return False
            return self.identifier == other.identifier
        if self.shares_a_lun_with(other):
            return not self.is_contradicted_by(other)
        is_unnamed = self.is_anonymous or other.is_anonymous
        return is_unnamed and not self.described.differs_in_size(other.described)


def volumes_of(history: LunHistory, given_block_bytes: int | None) -> list[Disk]:
    """Return the volumes, in the order in which the history first has them."""
    volumes = []
    named: defaultdict[str | None, list[Disk]] = defaultdict(list)
    for period in sorted(history.periods, key=lambda period: period.start):
        volume = Disk([period])
        if not volume.identifier:
            volumes.append(volume)
            continue
        alike = named[volume.identifier]
        if earlier := _continued(alike, volume):
            alike.remove(earlier)
            volume = Disk([*earlier.periods, period])
        alike.append(volume)
    volumes += [volume for alike in named.values() for volume in alike]
    _assign_straddling(history, volumes)
    for volume in volumes:
        volume.left_out += [entry for path in volume.paths for entry in path.left_out]
        volume.block_bytes, volume.block_bytes_from = _block_size(volume, given_block_bytes)
    rank = {period: number for number, period in enumerate(history.periods)}
    return sorted(volumes, key=lambda volume: min(rank[period] for period in volume.periods))


def _continued(alike: list[Disk], later: Disk) -> Disk | None:
    """Return which earlier volume with the same identifier `later` continues, if that is clear."""
    candidates = [volume for volume in alike if volume.goes_on_as(later)]
    of_its_target = [volume for volume in candidates if volume.targets & later.targets]
    if of_its_target:
        return of_its_target[-1]
    return candidates[0] if len(candidates) == 1 else None


def _assign_straddling(history: LunHistory, volumes: list[Disk]) -> None:
    """Give each command in flight at a change to its volume, or mark it uncertain in several."""
    volume_of = {path: volume for volume in volumes for path in volume.paths}
    for operation, parts in history.straddling:
        if len({volume_of[part] for part in parts}) == 1:
            parts[0].operations.append(operation)
            continue
        for part in parts:
            if operation.access.effect is not Effect.READ:
                part.operations.append(replace(operation, result=Completion.UNCERTAIN, parts=[]))
        if operation.parts:
            entry = LeftOut("volume-unknown", operation.began.frame, operation.length)
            parts[0].left_out.append(entry)


def _block_size(volume: Disk, given: int | None) -> tuple[int, str]:
    if volume.described.block_bytes:
        return volume.described.block_bytes, "read-capacity"
    sizes = Counter(
        operation.length // operation.access.blocks
        - (PROTECTION_BYTES if operation.access.protected else 0)
        for operation in volume.operations
        if operation.access.effect in (Effect.READ, Effect.WRITE)
        and operation.access.blocks
        and operation.length % operation.access.blocks == 0
    )
    likeliest = next((size for size, _ in sizes.most_common() if size in BLOCK_SIZES), None)
    return (likeliest, "transfer-lengths") if likeliest else (given or 0, "option")


def possible_twins(volumes: list[Disk]) -> dict[Disk, list[Disk]]:
    """For each volume that moved data, return the others that may be the same volume."""
    twins: dict[Disk, list[Disk]] = {volume: [] for volume in volumes if volume.operations}
    alike: defaultdict[object, list[Disk]] = defaultdict(list)
    for volume in twins:
        for key in {volume.identifier, *(lun for _, lun in volume.addresses)} - {None}:
            alike[key].append(volume)
    pairs = {pair: None for group in alike.values() for pair in combinations(group, 2)}
    for first, other in pairs:
        if first.may_be(other):
            twins[first].append(other)
            twins[other].append(first)
    return twins
