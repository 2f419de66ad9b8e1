"""Run the steps of `extract` in order, and collect its warnings."""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from iscsisync.common import units
from iscsisync.common.columns import lookup, running_max
from iscsisync.common.errors import IscsisyncError, ParameterError
from iscsisync.common.files import mode_for_copies, write_error
from iscsisync.common.text import count
from iscsisync.common.warnings import WarningMessage
from iscsisync.pipeline.inputs import Input
from iscsisync.workflows.extract.contents import Extents, contents
from iscsisync.workflows.extract.effects import Action, Touch, touches_of
from iscsisync.workflows.extract.images import write_image
from iscsisync.workflows.extract.periods import history_of
from iscsisync.workflows.extract.result import Extraction, Image
from iscsisync.workflows.extract.spool import Spool
from iscsisync.workflows.extract.transfers import Transfers
from iscsisync.workflows.extract.volumes import BLOCK_SIZES, Disk, possible_twins, volumes_of
from iscsisync.workflows.extract.warnings import about_volumes

_LEFT_OUT = {
    "failed-write": "write that failed or got no answer",
    "failed-read": "read that failed",
    "short-write": "write of which the target took only a part",
    "volume-unknown": "command in flight when its LUN may have become another volume",
    "bad-digest": "PDU with a bad data digest",
    "out-of-range": "command past the LUN's capacity or --max-size",
    "length-mismatch": "command whose length does not fit the block size",
    "block-size-unknown": "command whose block size is unknown; give --block-size",
}


@dataclass(frozen=True)
class Extractor:
    folder: Path
    force: bool = False
    block_size: int | None = None
    max_bytes: int = 8 << 40
    one_target: bool = False

    def __post_init__(self) -> None:
        if self.block_size is not None and self.block_size not in BLOCK_SIZES:
            raise ParameterError(
                f"{self.block_size} is not a block size: give one such as 512 or 4096"
            )
        if not 0 < self.max_bytes <= 1 << 60:
            raise ParameterError(
                f"{self.max_bytes} is out of range: give a positive maximum image size, such as 8T"
            )

    def run(self, source: Input) -> Extraction:
        try:
            if earlier := [] if self.force else sorted(self.folder.glob("target*-lun*")):
                raise IscsisyncError(
                    f"{earlier[0]} exists; give --force to overwrite it, or another folder"
                )
            self.folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=self.folder) as file:
                return self._extract(source, Spool(file))
        except BrokenPipeError:
            raise
        except OSError as error:
            raise write_error(self.folder, error) from error

    def _extract(self, source: Input, spool: Spool) -> Extraction:
        transfers = Transfers(source, spool)
        skew_ns = 2 * transfers.skew_ns  # the capture shows only a lower bound of the skew
        history = history_of(transfers.paths, skew_ns, one_target=self.one_target)
        volumes = volumes_of(history, self.block_size)
        twins = possible_twins(volumes)
        touches = {volume: list(touches_of(volume, spool, self.max_bytes)) for volume in volumes}
        uncertain_writes = {
            volume: [
                replace(touch, kind=Action.DOUBT) for touch in own if touch.kind is not Action.READ
            ]
            for volume, own in touches.items()
            if twins.get(volume)
        }
        copies = [Touch(copy, Action.DOUBT, 0, self.max_bytes) for copy in transfers.copies]
        copies = sorted(copies, key=lambda touch: touch.operation.over)[-1:]

        images, stems, mode = [], _Stems(), mode_for_copies(source.paths)
        for volume, own in touches.items():
            foreign = [touch for twin in twins.get(volume, ()) for touch in uncertain_writes[twin]]
            extents = contents([*own, *_overlapping(foreign, own), *copies], spool, skew_ns)
            if volume.may_hold_the_next or not volume.is_surely_a_disk:
                extents.confirmed[:] = 0
            if len(extents) and not volume.may_be_tape:
                images.append(_image(stems.of(volume), volume, extents))
                write_image(images[-1], extents, volume.left_out, spool, self.folder, mode)
        warnings = [*transfers.warnings, *_left_out(volumes)]
        warnings += about_volumes(twins, one_target=self.one_target)
        return Extraction(images, [*warnings, *self._about_images(images)])

    def _about_images(self, images: list[Image]) -> Iterator[WarningMessage]:
        if unconfirmed := sum(image.unconfirmed_bytes for image in images):
            yield WarningMessage(
                "writes-unconfirmed",
                f"{units.size(unconfirmed)} may not be what the volume held at the end; "
                "the manifests mark them as not confirmed",
            )
        if self.block_size and any(image.block_size != self.block_size for image in images):
            yield WarningMessage(
                "block-size-overruled",
                "the capture shows a block size other than --block-size, so the capture's is used",
            )
        if not images:
            yield WarningMessage(
                "no-disk-data",
                "the capture holds no disk data with a known address, so no image was written",
            )


class _Stems:
    """Names the image files. Targets are numbered, so no name from the wire is part of a path."""

    def __init__(self) -> None:
        self._numbers: dict[tuple[str, int], int] = {}
        self._taken: list[tuple[str, int]] = []

    def of(self, volume: Disk) -> str:
        name, lun = volume.first.name, volume.first.lun
        # A second volume under one name and LUN counts as another target's.
        target = name, self._taken.count((name, lun))
        self._taken.append((name, lun))
        return f"target{self._numbers.setdefault(target, len(self._numbers) + 1)}-lun{lun}"


def _overlapping(foreign: list[Touch], own: list[Touch]) -> list[Touch]:
    """Return the writes to other volumes that overlap this one's blocks, in case they are the same.

    Their data is only compared, and never copied into the image.
    """
    if not foreign:
        return []
    start, end = (
        np.array(sorted((touch.start, touch.end) for touch in own), np.int64).reshape(-1, 2).T
    )
    low, high = np.array([(touch.start, touch.end) for touch in foreign], np.int64).T
    meets = lookup(running_max(end), np.searchsorted(start, high) - 1, 0) > low
    return [replace(foreign[row], is_foreign=True) for row in np.flatnonzero(meets).tolist()]


def _image(stem: str, volume: Disk, extents: Extents) -> Image:
    sizes = extents.end - extents.start
    return Image(
        image=f"{stem}.img",
        manifest=f"{stem}.manifest.json",
        target=volume.first.name,
        lun=volume.first.lun,
        block_size=volume.block_bytes,
        block_size_from=volume.block_bytes_from,
        size=int(extents.end[-1]),
        known_bytes=int(sizes.sum()),
        unconfirmed_bytes=int(sizes[extents.confirmed == 0].sum()),
        volume_id=volume.identifier and volume.identifier.split()[0],
    )


def _left_out(volumes: list[Disk]) -> Iterator[WarningMessage]:
    for reason, what in _LEFT_OUT.items():
        frames = [
            entry.frame for volume in volumes for entry in volume.left_out if entry.reason == reason
        ]
        if frames:
            times = count(len(frames), "time")
            yield WarningMessage(
                reason, f"left out {times}, first at frame {min(frames)}: a {what}"
            )
