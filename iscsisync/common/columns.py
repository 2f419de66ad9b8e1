"""Tables of named NumPy columns, and small array helpers that many modules use."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self, dataclass_transform

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]

NEVER = 1 << 62  # later than any frame, order or time
ALWAYS = -1  # earlier than any frame, order or time


@dataclass_transform(eq_default=False)
class Table:
    """Base class for tables. Each subclass is a dataclass whose fields are equally long columns."""

    def __init_subclass__(cls) -> None:
        dataclass(eq=False, repr=False)(cls)

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self, rows: Array | slice) -> Self:
        if isinstance(rows, slice):
            return type(self)(**{name: column[rows] for name, column in vars(self).items()})
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return type(self)(**{name: taken(column, rows) for name, column in vars(self).items()})

    @classmethod
    def empty(cls) -> Self:
        names = cls.__dataclass_fields__  # type: ignore[attr-defined]
        return cls(**{name: np.empty(0, np.int64) for name in names})

    @classmethod
    def concat(cls, tables: Sequence[Self]) -> Self:
        filled = [table for table in tables if len(table)]
        if len(filled) < 2:
            return filled[0] if filled else tables[-1] if tables else cls.empty()
        columns = [vars(table) for table in filled]
        return cls(**{name: np.concatenate([c[name] for c in columns]) for name in columns[0]})

    def sorted_by(self, key: Array) -> Self:
        """Return the rows sorted by the key. Rows with equal keys keep their order."""
        return self[key.argsort(kind="stable")]


def taken(column: Array, rows: Array) -> Array:
    """Return `column[rows]`, but more quickly for wide rows and for strided views."""
    if column.flags.c_contiguous:
        return column.take(rows, axis=0)
    if column.dtype.names:  # NumPy would copy structured rows field by field
        return column.view(f"V{column.itemsize}")[rows].view(column.dtype)
    return np.asarray(column[rows])


def changes(*keys: Array) -> Array:
    """Return a mask of the first row, and of each row whose keys differ from the row before."""
    changed = np.zeros(len(keys[0]), bool)
    changed[:1] = True
    for key in keys:
        changed[1:] |= key[1:] != key[:-1]
    return changed


def each(*columns: Array) -> Iterator[tuple[Any, ...]]:
    """Yield the rows of some columns, as plain Python values."""
    return zip(*(column.tolist() for column in columns), strict=True)


def previous(values: Array, first: int) -> Array:
    shifted = np.empty_like(values)
    shifted[:1] = first
    shifted[1:] = values[:-1]
    return shifted


def following(values: Array, last: int) -> Array:
    return previous(values[::-1], last)[::-1]


def running_max(values: Array) -> Array:
    return np.maximum.accumulate(values)


def latest_row(mask: Array) -> Array:
    """For each row, return the index of the last masked row at or before it, or 0 if none."""
    return running_max(np.where(mask, np.arange(len(mask)), 0))


def min_from_here(values: Array) -> Array:
    """For each value, return the minimum of that value and all later values."""
    return np.minimum.accumulate(values[::-1])[::-1]


def distinct(*columns: Array) -> Array:
    """Return the sorted distinct values of columns that are mostly in order already."""
    values = np.sort(np.concatenate(columns), kind="stable")
    return np.compress(changes(values), values)


def lookup(values: Array, index: Array, outside: int) -> Array:
    """Return `values[index]`, where -1 and `len(values)` give `outside`."""
    return np.concatenate((values, (outside,))).take(index)


def expand(first: Array, stop: Array) -> tuple[Array, Array]:
    """Expand the ranges `first[i]:stop[i]` into two columns: i, and each member of range i."""
    counts = stop - first
    owner = np.repeat(np.arange(len(counts), dtype=np.int64), counts)
    shift = first - (np.cumsum(counts) - counts)
    return owner, np.arange(len(owner), dtype=np.int64) + shift[owner]


def range_max(values: Array, first: Array, stop: Array) -> Array:
    """Return the maximum of each `values[first[i]:stop[i]]`, or ALWAYS for an empty range.

    The ranges must be in ascending order.
    """
    if not len(first):
        return np.empty(0, np.int64)
    bounds = np.stack([first, stop], axis=1).ravel()
    greatest = np.maximum.reduceat(np.append(values, ALWAYS), bounds)[::2]
    return np.where(stop > first, greatest, ALWAYS)


def first_cover(cells: int, first: Array, stop: Array) -> Array:
    """For each of `cells` cells, return the first i whose `first[i]:stop[i]` covers it, or -1."""
    owner = np.full(cells, -1, np.int64)
    rows = np.flatnonzero(stop > first)[::-1]
    for row, low, high in each(rows, first[rows], stop[rows]):
        owner[low:high] = row
    return owner


def records(buffer: Array, offsets: Array, layout: np.dtype[Any]) -> Array:
    """Read one record of `layout` at each byte offset."""
    return windows(buffer, np.dtype(f"V{layout.itemsize}"))[offsets].view(layout)


def windows(buffer: Array, kind: np.dtype[Any]) -> Array:
    """Return a view of the buffer whose item i is the value of type `kind` at byte offset i."""
    return np.ndarray((max(0, len(buffer) - kind.itemsize + 1),), kind, buffer, 0, (1,))


def layout(size: int, **fields: tuple[int, DTypeLike]) -> np.dtype[Any]:
    """Return a NumPy record type of `size` bytes, with fields given as name=(offset, format)."""
    offsets, formats = zip(*fields.values(), strict=True)
    return np.dtype(
        {"names": list(fields), "offsets": offsets, "formats": formats, "itemsize": size}
    )


def nearest_rank(ascending: Array, per_mille: int) -> Array:
    """Return a percentile of sorted values by the nearest-rank method. 990 gives the p99."""
    return np.asarray(ascending[-(-len(ascending) * per_mille // 1000) - 1])


def grown(column: Array, size: int) -> Array:
    """Return the column, padded with zeros to at least `size` rows."""
    return column if len(column) >= size else np.pad(column, (0, size - len(column)))


def groups(*keys: Array) -> tuple[Array, Array]:
    """Group rows by their keys. Return each group's first row, and each row's group number."""
    starts = changes(*keys)
    heads = np.flatnonzero(starts)
    order = np.lexsort([key[heads] for key in reversed(keys)])
    new = changes(*(key[heads[order]] for key in keys))
    index = np.empty(len(heads), np.int64)
    index[order] = np.cumsum(new) - 1
    return heads[order[new]], index[np.cumsum(starts) - 1]
