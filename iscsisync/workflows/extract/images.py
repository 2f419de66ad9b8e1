"""`extract`, last step: write a volume's contents as a sparse image, with its manifest."""

import hashlib
import json
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from iscsisync.common import units
from iscsisync.common.columns import changes, each, previous
from iscsisync.common.errors import IscsisyncError
from iscsisync.common.files import atomic_write, holds_sparse_files, make_sparse
from iscsisync.common.results import HEADING
from iscsisync.workflows.extract.contents import Extents
from iscsisync.workflows.extract.operations import LeftOut
from iscsisync.workflows.extract.result import Image
from iscsisync.workflows.extract.spool import Spool

_PIECE_BYTES = 1 << 20


def write_image(
    image: Image, extents: Extents, left_out: list[LeftOut], spool: Spool, folder: Path, mode: int
) -> None:
    path, manifest = folder / image.image, folder / image.manifest
    _check_room(folder, image)
    for old in (path, manifest):
        if old.is_symlink():  # replace the link, not what it points at
            old.unlink()
    begins = changes(extents.confirmed) | (extents.start != previous(extents.end, -1))
    first = np.flatnonzero(begins).tolist()
    # The manifest is complete before the image takes its name, and neither appears alone.
    with atomic_write(manifest, mode) as notes, atomic_write(path, mode) as file:
        make_sparse(file)
        ranges = [
            _copy(extents[low:high], spool, file)
            for low, high in zip(first, [*first[1:], None], strict=True)
        ]
        described = {key: value for key, value in vars(image).items() if key != "manifest"}
        document = {**HEADING, **described, "ranges": ranges}
        document["left_out"] = [entry._asdict() for entry in left_out]
        notes.write(json.dumps(document, indent=2).encode() + b"\n")
        notes.flush()


def _copy(extents: Extents, spool: Spool, file: IO[bytes]) -> dict[str, Any]:
    """Write adjacent extents, and describe them."""
    start, digest = int(extents.start[0]), hashlib.sha256()
    file.seek(start)
    for data in _pieces(extents, spool):
        digest.update(data)
        file.write(data)
    length, confirmed = int(extents.end[-1]) - start, bool(extents.confirmed[0])
    return {"offset": start, "length": length, "sha256": digest.hexdigest(), "confirmed": confirmed}


def _pieces(extents: Extents, spool: Spool) -> Iterator[bytes]:
    columns = extents.start, extents.end, extents.spooled, extents.period
    for start, end, spooled, period in each(*columns):
        if not period:
            yield spool.read(spooled, end - start)
            continue
        repeated = spool.read(spooled, period) * (min(end - start, _PIECE_BYTES) // period + 2)
        for at in range(start, end, _PIECE_BYTES):
            yield repeated[at % period :][: min(end - at, _PIECE_BYTES)]


def _check_room(folder: Path, image: Image) -> None:
    """Raise an error if the file system lacks sparse files and the image would be too large."""
    is_small = image.size - image.known_bytes < min(shutil.disk_usage(folder).free // 2, 1 << 30)
    if not (is_small or holds_sparse_files(folder)):
        raise IscsisyncError(
            f"{folder} cannot hold sparse files, and {image.image} would take "
            f"{units.size(image.size)}; choose another file system, or give --max-size"
        )
