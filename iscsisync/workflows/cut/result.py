"""What `cut` reports, and how that is shown. Field names are the JSON keys of docs/json.md."""

from dataclasses import dataclass
from typing import Any

from iscsisync.common.results import SCHEMA, plain
from iscsisync.common.warnings import Notice


@dataclass(frozen=True)
class Cut:
    output: str
    file_bytes: int
    packets: int
    left_out_packets: int
    duration_s: float
    keeps_data: bool
    warnings: list[Notice]

    def to_dict(self) -> dict[str, Any]:
        return {"schema": SCHEMA, **plain(self)}
