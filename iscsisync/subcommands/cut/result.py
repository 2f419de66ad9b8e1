"""What `cut` reports, and how that is shown. Field names are the JSON keys of docs/json.md."""

from dataclasses import dataclass
from typing import Any

from iscsisync.base.notices import Notice
from iscsisync.report.results import SCHEMA, plain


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
