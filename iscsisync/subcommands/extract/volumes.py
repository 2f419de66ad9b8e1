"""`extract`, second step: which paths lead to one volume."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

from iscsisync.scsi.cdb import Effect
from iscsisync.subcommands.extract.operations import Attachment, Capacity, LeftOut, Operation

BLOCK_SIZES = range(256, (1 << 16) + 1, 4)
PROTECTION_BYTES = 8


@dataclass(eq=False)
class Disk:
    paths: list[Attachment] = field(default_factory=list)
    left_out: list[LeftOut] = field(default_factory=list)
    block_bytes: int = 0  # 0 if it is not known
    block_bytes_from: str = "option"

    @property
    def first(self) -> Attachment:
        """The one that it is named after."""
        return next((path for path in self.paths if path.initiator is not None), self.paths[0])

    @property
    def identifier(self) -> str | None:
        return next((path.identifier for path in self.paths if path.identifier), None)

    @property
    def capacity(self) -> Capacity | None:
        return max((path.capacity for path in self.paths if path.capacity), default=None)

    @property
    def operations(self) -> list[Operation]:
        return [operation for path in self.paths for operation in path.operations]

    @property
    def is_anonymous(self) -> bool:
        return all(path.initiator is None and not path.identifier for path in self.paths)

    def may_be(self, other: "Disk") -> bool:
        """Of two with one LUN, one of them anonymous: nothing shows that they differ."""
        sizes = {volume.capacity[:2] for volume in (self, other) if volume.capacity}
        return len(sizes) < 2 and len({self.block_bytes, other.block_bytes} - {0}) < 2


def volumes_of(
    paths: list[Attachment], given_block_bytes: int | None, *, one_target: bool
) -> list[Disk]:
    _drop_shared_identifiers(paths)
    by_address: defaultdict[tuple[str, int], list[Attachment]] = defaultdict(list)
    for path in paths:
        by_address["" if one_target else path.name, path.lun].append(path)
    keys = {
        id(path): key
        for address, alike in by_address.items()
        for path, key in zip(alike, _keys(address, alike), strict=True)
    }
    volumes: defaultdict[object, Disk] = defaultdict(Disk)
    for path in paths:
        volumes[keys[id(path)]].paths.append(path)
        volumes[keys[id(path)]].left_out += path.left_out
    for volume in volumes.values():
        volume.block_bytes, volume.block_bytes_from = _block_size(volume, given_block_bytes)
    return list(volumes.values())


def _drop_shared_identifiers(paths: list[Attachment]) -> None:
    """A target that was given no serial numbers may name all its LUNs alike."""
    luns: defaultdict[object, set[int]] = defaultdict(set)
    for path in paths:
        luns[path.identifier, path.name, path.initiator].add(path.lun)
    for path in paths:
        if len(luns[path.identifier, path.name, path.initiator]) > 1:
            path.identifier = None


def _keys(address: tuple[str, int], paths: list[Attachment]) -> list[object]:
    """For paths to one LUN of one target, which may yet be another volume for each host."""
    named = {path.initiator: path.identifier for path in paths if path.identifier}
    sizes = {path.initiator: path.capacity[:2] for path in paths if path.capacity}
    identifiers = set(named.values())
    by_host = len(identifiers) > 1 or len(set(sizes.values())) > 1
    shared = next(iter(identifiers), address)
    return [
        path.identifier
        or named.get(path.initiator)
        or ((address, path.initiator) if by_host else shared)
        for path in paths
    ]


def _block_size(volume: Disk, given: int | None) -> tuple[int, str]:
    if volume.capacity:
        return volume.capacity.block_bytes, "read-capacity"
    sizes = Counter(
        one.length // one.access.blocks - (PROTECTION_BYTES if one.access.protected else 0)
        for one in volume.operations
        if one.access.effect in (Effect.READ, Effect.WRITE)
        and one.access.blocks
        and one.length % one.access.blocks == 0
    )
    likeliest = next((size for size, _ in sizes.most_common() if size in BLOCK_SIZES), None)
    return (likeliest, "transfer-lengths") if likeliest else (given or 0, "option")


def possible_twins(volumes: list[Disk]) -> dict[Disk, list[Disk]]:
    """For each volume, the others that may be the same one reached by another path."""
    by_lun: defaultdict[int, list[Disk]] = defaultdict(list)
    for volume in volumes:
        if any(path.operations for path in volume.paths):
            by_lun[volume.first.lun].append(volume)
    twins = {}
    for alike in by_lun.values():
        anonymous = [volume for volume in alike if volume.is_anonymous]
        for volume in alike:
            others = alike if volume.is_anonymous else anonymous
            twins[volume] = [
                other for other in others if other is not volume and volume.may_be(other)
            ]
    return twins
