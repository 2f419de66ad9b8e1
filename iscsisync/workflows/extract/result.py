"""What `extract` reports. Field names are the JSON keys of docs/json.md."""

from dataclasses import dataclass
from typing import Any

from iscsisync.common.results import HEADING, plain
from iscsisync.common.warnings import WarningMessage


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
    volume_id: str | None


@dataclass(frozen=True)
class Extraction:
    images: list[Image]
    warnings: list[WarningMessage]

    def to_dict(self) -> dict[str, Any]:
        return {**HEADING, **plain(self)}
