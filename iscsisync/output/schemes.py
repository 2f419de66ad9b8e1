"""The table of schemes and its conclusion, the same for real and simulated loss."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Protocol

from iscsisync.common import units
from iscsisync.output.formats import WIDTH, table
from iscsisync.placement.definitions import DEFINITIONS
from iscsisync.placement.schemes import AS_SENT

# A conclusion covers these schemes, by these names.
_CANDIDATES = {
    "length-only": "length-only",
    "markers": "markers",
    "urgent": "the urgent pointer as drafted",
    AS_SENT: "the urgent pointer as real TCP sends it",
}
_NO_BETTER = 0.95  # of what length-only buffers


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


def scheme_table(rows: list[Sequence[str]], headers: Sequence[str]) -> str:
    """Return a table whose rows start with a scheme's name, with each scheme defined.

    The definitions get a column if that fits the screen, and lines below the table if not.
    """
    briefs = [DEFINITIONS[row[0]].brief for row in rows]
    wide = table(
        [(row[0], brief, *row[1:]) for row, brief in zip(rows, briefs, strict=True)],
        (headers[0], "finds PDUs by", *headers[1:]),
        "ll" + "r" * (len(headers) - 1),
    )
    if max(map(len, wide.splitlines())) <= WIDTH:
        return wide
    legend = [f"{row[0]}: {DEFINITIONS[row[0]].sentence}" for row in rows]
    return "\n".join([table(rows, headers, "l" + "r" * (len(headers) - 1)), *legend])


def comparison_rows(schemes: Mapping[str, Figures]) -> tuple[list[Sequence[str]], list[str]]:
    """Return the rows and the headings that compare the schemes."""
    columns: dict[str, Callable[[Figures], str]] = {
        "direct": lambda figures: units.size(figures.direct_bytes),
        "buffered": lambda figures: units.size(figures.buffered_bytes),
        "share": lambda figures: units.small_percent(figures.buffered_share),
        "peak": lambda figures: units.size(figures.peak_buffer_bytes),
        "shared peak": lambda figures: units.size(figures.shared_peak_bytes),
        "overhead": lambda figures: units.size(figures.overhead_bytes),
    }
    if all(figures.shared_peak_bytes == figures.peak_buffer_bytes for figures in schemes.values()):
        del columns["shared peak"]
    rows: list[Sequence[str]] = [
        (name, *(show(figures) for show in columns.values())) for name, figures in schemes.items()
    ]
    return rows, ["scheme", *columns]


def concluded(names: Iterable[str]) -> list[str]:
    """Return the schemes to name in the conclusion: the practical ones, or else all given."""
    names = list(names)
    return [name for name in names if name in _CANDIDATES] or names


def overhead_share(figures: Figures) -> str:
    scored = figures.direct_bytes + figures.buffered_bytes
    return units.small_percent(figures.overhead_bytes / max(1, scored))


def conclusion(
    schemes: Mapping[str, Figures],
    memories: Mapping[str, str] | None = None,
    wording: str = "peaks at {}",
) -> str:
    """Return a sentence for each candidate scheme. `memories` may replace their shared peaks."""
    if memories is None:
        memories = {name: units.size(own.shared_peak_bytes) for name, own in schemes.items()}
    first, *others = concluded(schemes)
    base = schemes[first]
    subject = _CANDIDATES.get(first, f"the {first} scheme")
    opening = (
        f"With {subject}, {units.small_percent(base.buffered_share)} of the bytes are buffered"
    )
    if base.buffered_share and first in memories:
        opening += f", and the buffer {wording.format(memories[first])}"
    sentences = [opening + "."]
    for name in others:
        own, subject = schemes[name], _CANDIDATES.get(name, f"the {name} scheme")
        result = units.small_percent(own.buffered_share)
        if base.buffered_share and first in memories and name in memories:
            result += f" and {memories[name]}"
        if first == "length-only" and own.buffered_share >= _NO_BETTER * base.buffered_share > 0:
            result += ", which is no better"
        if own.overhead_bytes:
            result += f", for {overhead_share(own)} overhead"
        sentences.append(f"With {subject}: {result}.")
    return " ".join(sentences)
