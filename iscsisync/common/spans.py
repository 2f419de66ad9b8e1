"""Time spans, and an index that finds the items which overlap a span."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator
from itertools import accumulate
from typing import Any, Generic, NamedTuple, TypeVar

T = TypeVar("T")


class Span(NamedTuple):
    """A span of time that includes both of its ends. Its length may be zero."""

    since_ns: int
    until_ns: int

    @property
    def length_ns(self) -> int:
        return self.until_ns - self.since_ns

    def overlaps(self, since_ns: Any, until_ns: Any) -> Any:
        """Return whether another span overlaps this one; given columns, return a mask."""
        return (until_ns >= self.since_ns) & (since_ns <= self.until_ns)

    def holds(self, time_ns: Any) -> Any:
        """Return whether a moment lies in this span; given a column, return a mask."""
        return self.overlaps(time_ns, time_ns)


def envelope(spans: Iterable[Span]) -> Span:
    """Return the span from the earliest start to the latest end."""
    starts, ends = zip(*spans, strict=True)
    return Span(min(starts), max(ends))


def clusters(items: Iterable[T], span_of: Callable[[T], Span], within_ns: int = 0) -> list[list[T]]:
    """Sort items by time, and group those whose spans overlap or lie within `within_ns`."""
    groups: list[list[T]] = []
    reach_ns = 0
    for item in sorted(items, key=span_of):
        since_ns, until_ns = span_of(item)
        if groups and since_ns <= reach_ns + within_ns:
            groups[-1].append(item)
            reach_ns = max(reach_ns, until_ns)
        else:
            groups.append([item])
            reach_ns = until_ns
    return groups


def joined(spans: Iterable[Span], within_ns: int = 0) -> list[Span]:
    """Sort spans, and merge those that overlap or lie within `within_ns` of each other."""
    return [envelope(group) for group in clusters(spans, lambda span: span, within_ns)]


class SpanIndex(Generic[T]):
    """Finds the items that overlap a span of time, without looking at the others."""

    def __init__(self, items: Iterable[T], span_of: Callable[[T], Span]) -> None:
        self._items, self._span_of = sorted(items, key=span_of), span_of
        self._starts = [span_of(item).since_ns for item in self._items]
        self._reach = list(accumulate((span_of(item).until_ns for item in self._items), max))

    def overlapping(self, span: Span) -> Iterator[T]:
        """Yield the items whose spans overlap this one, the earliest first."""
        first = bisect_left(self._reach, span.since_ns)
        for row in range(first, bisect_right(self._starts, span.until_ns)):
            if self._span_of(self._items[row]).until_ns >= span.since_ns:
                yield self._items[row]

    def first(self, span: Span) -> T | None:
        return next(self.overlapping(span), None)
