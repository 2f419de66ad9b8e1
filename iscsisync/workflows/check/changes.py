"""A figure that has changed, and how to describe the change."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from iscsisync.common import units

SHOW: dict[str, Callable[[float], str]] = {
    "share": units.percent,
    "bytes": units.size,
    "count": "{:,}".format,
    "seconds": units.duration,
}


@dataclass(frozen=True)
class Change:
    """Field names are the JSON keys of docs/json.md."""

    figure: str
    unit: str  # a key of `SHOW`
    expected: float  # the baseline's value, or the budget
    actual: float
    verdict: str  # "worse", "changed" or "over budget"; or else "better" or "differs"

    @property
    def fails(self) -> bool:
        return self.verdict not in ("better", "differs")

    @property
    def in_words(self) -> str:
        expected, actual = map(SHOW[self.unit], (self.expected, self.actual))
        if self.verdict == "over budget":
            return f"{self.figure} is {actual}, over the budget of {expected}"
        return f"{self.figure} went from {expected} to {actual}"


class Moved(NamedTuple):
    change: Change
    words: str = ""  # a plainer description than `Change.in_words`, if there is one
