"""`extract`, second half: lay the spooled data out as sparse images, each with its manifest."""

import hashlib
import json
import os
import shutil
import tempfile
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from iscsisync.base import units
from iscsisync.base.columns import Array, Table, changes, distinct, first_cover, previous
from iscsisync.base.errors import IscsisyncError, ParameterError
from iscsisync.base.files import atomic_write, write_error
from iscsisync.base.notices import Notice
from iscsisync.base.text import count
from iscsisync.dissection.inputs import Input
from iscsisync.report.results import SCHEMA, plain
from iscsisync.subcommands.extract.transfers import Transfers, Unit

DEFAULT_MAX_BYTES = 8 << 40
_BLOCK_SIZES = range(256, (1 << 16) + 1, 4)
_SPARSE_PROBE_BYTES = 16 << 20
_UNKNOWN = -1  # in place of a spool offset: the blocks were changed, to we know not what
_LEFT_OUT = {
    "failed-write": "write that failed or got no answer",
    "failed-read": "read that failed",
    "bad-digest": "PDU with a bad data digest",
    "out-of-range": "command past the LUN's capacity or --max-size",
    "length-mismatch": "command whose length does not fit the block size",
    "block-size-unknown": "command whose block size is unknown; give --block-size",
}


@dataclass
class _Extents(Table):
    start: Array
    end: Array
    spooled: Array
    confirmed: Array


@dataclass(frozen=True)
class Image:
    image: str
    manifest: str
    target: str
    lun: int
    block_size: int
    block_size_from: str
    size: int
    known_bytes: int
    unconfirmed_bytes: int


@dataclass(frozen=True)
class Extraction:
    images: list[Image]
    warnings: list[Notice]

    def to_dict(self) -> dict[str, Any]:
        return {"schema": SCHEMA, **plain(self)}


def extract(
    source: Input,
    folder: Path,
    *,
    force: bool = False,
    block_size: int | None = None,
    max_bytes: int = DEFAULT_MAX_BYTES,
) -> Extraction:
    if block_size is not None and block_size not in _BLOCK_SIZES:
        raise ParameterError(f"{block_size} is not a block size: give one such as 512 or 4096")
    if not 0 < max_bytes <= 1 << 60:
        raise ParameterError(
            f"{max_bytes} is out of range: give a positive maximum image size, such as 8T"
        )
    try:
        if earlier := [] if force else sorted(folder.glob("target*-lun*")):
            raise IscsisyncError(
                f"{earlier[0]} exists; give --force to overwrite it, or another folder"
            )
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as spool:
            transfers = Transfers(source, spool)
            images = _write_all(transfers, spool, folder, block_size, max_bytes)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise write_error(folder, error) from error
    return Extraction(images, [*transfers.warnings, *_warnings(transfers, images, block_size)])


def _write_all(
    transfers: Transfers,
    spool: IO[bytes],
    folder: Path,
    given_block_size: int | None,
    max_bytes: int,
) -> list[Image]:
    images, numbers = [], dict[str, int]()
    for (target, lun), unit in transfers.units.items():
        block_size, origin = _block_size(unit, given_block_size)
        extents = _latest(_extents(unit, block_size, max_bytes))
        if not len(extents):
            continue
        # Targets are numbered, so that no name from the wire is ever part of a path.
        stem = f"target{numbers.setdefault(target, len(numbers) + 1)}-lun{lun}"
        sizes = extents.end - extents.start
        image = Image(
            *(f"{stem}.img", f"{stem}.manifest.json", target, lun, block_size, origin),
            *(int(extents.end[-1]), int(sizes.sum()), int(sizes[extents.confirmed == 0].sum())),
        )
        _write(image, extents, unit, spool, folder)
        images.append(image)
    return images


def _block_size(unit: Unit, given: int | None) -> tuple[int, str]:
    if unit.capacity:
        return unit.capacity[1], "read-capacity"
    sizes = Counter(
        t.length // t.blocks for t in unit.transfers if t.blocks and t.length % t.blocks == 0
    )
    likeliest = next((size for size, _ in sizes.most_common() if size in _BLOCK_SIZES), None)
    return (likeliest, "transfer-lengths") if likeliest else (given or 0, "option")


def _extents(unit: Unit, block_size: int, max_bytes: int) -> _Extents:
    """All that was read or written, the earliest command first."""
    limit = min(max_bytes, unit.capacity[0] * block_size) if unit.capacity else max_bytes
    rows = []
    for transfer in sorted(unit.transfers, key=lambda transfer: transfer.frame):
        start, size = transfer.lba * block_size, transfer.blocks * block_size
        reason = None
        if not block_size:
            reason = "block-size-unknown"
        elif start + size > limit:
            reason = "out-of-range"
        elif transfer.writes:  # whatever stood there is gone, also where the capture lacks the data
            rows.append((start, start + size, _UNKNOWN, True))
        if reason or transfer.length > size:
            unit.left_out.append((reason or "length-mismatch", transfer.frame, transfer.length))
            continue
        rows += [
            (start + offset, start + min(size, offset + length), spooled, transfer.confirmed)
            for offset, spooled, length in transfer.parts
            if offset < size
        ]
    return _Extents(*np.array(rows, np.int64).reshape(-1, 4).T)


def _latest(extents: _Extents) -> _Extents:
    """Ascending and disjoint: each byte from the last extent that covers it, if that is known."""
    extents = extents[::-1]
    edges = distinct(extents.start, extents.end)
    owner = first_cover(
        len(edges), np.searchsorted(edges, extents.start), np.searchsorted(edges, extents.end)
    )
    cells = np.flatnonzero(owner >= 0)
    cells = cells[extents.spooled[owner[cells]] != _UNKNOWN]
    winners, start = extents[owner[cells]], edges[cells]
    return _Extents(
        start, edges[cells + 1], winners.spooled + start - winners.start, winners.confirmed
    )


def _write(image: Image, extents: _Extents, unit: Unit, spool: IO[bytes], folder: Path) -> None:
    path, manifest = folder / image.image, folder / image.manifest
    _check_room(folder, image)
    for old in (path, manifest):
        if old.is_symlink():  # replace the link, not what it points at
            old.unlink()
    begins = changes(extents.confirmed) | (extents.start != previous(extents.end, -1))
    first = np.flatnonzero(begins).tolist()
    # The manifest is complete before the image takes its name, and neither appears alone.
    with atomic_write(manifest) as notes, atomic_write(path) as file:
        ranges = [
            _copy(extents[low:high], spool, file)
            for low, high in zip(first, [*first[1:], None], strict=True)
        ]
        left_out = [
            dict(zip(("reason", "frame", "bytes"), entry, strict=True)) for entry in unit.left_out
        ]
        described = {key: value for key, value in vars(image).items() if key != "manifest"}
        document = {"schema": SCHEMA, **described, "ranges": ranges, "left_out": left_out}
        notes.write(json.dumps(document, indent=2).encode() + b"\n")
        notes.flush()


def _copy(extents: _Extents, spool: IO[bytes], file: IO[bytes]) -> dict[str, Any]:
    """Write adjacent extents, and describe them."""
    start, digest = int(extents.start[0]), hashlib.sha256()
    file.seek(start)
    for spooled, size in zip(
        extents.spooled.tolist(), (extents.end - extents.start).tolist(), strict=True
    ):
        spool.seek(spooled)
        data = spool.read(size)
        digest.update(data)
        file.write(data)
    length, confirmed = int(extents.end[-1]) - start, bool(extents.confirmed[0])
    return {"offset": start, "length": length, "sha256": digest.hexdigest(), "confirmed": confirmed}


def _check_room(folder: Path, image: Image) -> None:
    """A file system without sparse files would write out every unknown byte."""
    if image.size - image.known_bytes < min(shutil.disk_usage(folder).free // 2, 1 << 30):
        return
    with tempfile.TemporaryFile(dir=folder) as probe:
        probe.truncate(_SPARSE_PROBE_BYTES)
        blocks = getattr(os.fstat(probe.fileno()), "st_blocks", _SPARSE_PROBE_BYTES)
    if 512 * blocks >= _SPARSE_PROBE_BYTES:
        raise IscsisyncError(
            f"{folder} cannot hold sparse files, and {image.image} would take "
            f"{units.size(image.size)}; "
            "choose another file system, or give --max-size"
        )


def _warnings(transfers: Transfers, images: list[Image], block_size: int | None) -> list[Notice]:
    notices = []
    for reason, what in _LEFT_OUT.items():
        frames = sorted(
            frame
            for unit in transfers.units.values()
            for why, frame, _ in unit.left_out
            if why == reason
        )
        if frames:
            notices.append(
                Notice(
                    reason,
                    f"left out {count(len(frames), 'time')}, first at frame {frames[0]}: a {what}",
                )
            )
    if unconfirmed := sum(image.unconfirmed_bytes for image in images):
        message = f"{units.size(unconfirmed)} come from writes whose status the capture lacks"
        notices.append(Notice("writes-unconfirmed", message))
    if block_size and any(image.block_size != block_size for image in images):
        notices.append(
            Notice(
                "block-size-overruled",
                "the capture shows a block size other than the one given, and is believed",
            )
        )
    if not images:
        notices.append(
            Notice(
                "no-disk-data",
                "the capture holds no disk data with a known address, so no image was written",
            )
        )
    return notices
