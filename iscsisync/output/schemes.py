"""The table of schemes and its conclusion, the same for real and simulated loss."""

from collections.abc import Mapping
from typing import Protocol

from iscsisync.common import units
from iscsisync.output.formats import bar, paragraph, table
from iscsisync.placement.schemes import BOUNDS

_STATUS_QUO = "length-only"


class Figures(Protocol):
    """One scheme's totals over all streams."""

    @property
    def direct_bytes(self) -> int: ...
    @property
    def buffered_bytes(self) -> int: ...
    @property
    def buffered_share(self) -> float: ...
    @property
    def peak_buffer_bytes(self) -> int: ...
    @property
    def shared_peak_bytes(self) -> int: ...
    @property
    def overhead_bytes(self) -> int: ...


def comparison_table(schemes: Mapping[str, Figures]) -> str:
    """Return the table. Where streams meet in one receiver, bars give way to the shared peak."""
    largest = max(figures.buffered_share for figures in schemes.values())
    shares = any(
        figures.shared_peak_bytes != figures.peak_buffer_bytes for figures in schemes.values()
    )
    rows = [
        (
            name,
            units.size(figures.direct_bytes),
            units.size(figures.buffered_bytes),
            units.small_percent(figures.buffered_share),
            units.size(figures.peak_buffer_bytes)
            if shares
            else bar(figures.buffered_share, largest),
            units.size(figures.shared_peak_bytes),
            units.size(figures.overhead_bytes),
        )
        for name, figures in schemes.items()
    ]
    peaks = ("peak", "shared peak") if shares else ("", "peak")
    headers = ("scheme", "direct", "buffered", "share", *peaks, "overhead")
    return table(rows, headers, "lrrrrrr" if shares else "lrrrlrr")


def conclusion(
    schemes: Mapping[str, Figures],
    memories: Mapping[str, str] | None = None,
    wording: str = "peaks at {}",
) -> str:
    """Return a sentence on the schemes. `memories` may stand in for their shared peaks."""
    if memories is None:
        memories = {
            name: units.size(figures.shared_peak_bytes) for name, figures in schemes.items()
        }
    name = _STATUS_QUO if _STATUS_QUO in schemes else next(iter(schemes))
    base = schemes[name]
    opening = f"{name.capitalize()} buffers {units.small_percent(base.buffered_share)} of the bytes"
    if base.buffered_share and name in memories:
        opening += " and " + wording.format(memories[name])
    rivals = {n: s for n, s in schemes.items() if n != name and n not in BOUNDS}
    best = min(rivals.values(), key=lambda figures: figures.buffered_share, default=None)
    if best is None:
        return paragraph(opening + ".")
    if best.buffered_share >= base.buffered_share:
        return paragraph(opening + "; no other scheme does better on these losses.")
    winners = {n: s for n, s in rivals.items() if s.buffered_share == best.buffered_share}
    worst = max(winners, key=lambda winner: winners[winner].shared_peak_bytes)
    memory = f" and {memories[worst]}" if name in memories and worst in memories else ""
    cost = min(figures.overhead_bytes for figures in winners.values())
    price = f", for {units.size(cost)} of overhead" if cost else ""
    return paragraph(
        f"{opening}; {' or '.join(winners)} would cut that to "
        f"{units.small_percent(best.buffered_share)}{memory}{price}."
    )
