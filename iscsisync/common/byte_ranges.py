"""Copy or sum many byte ranges at once. All ranges of one size take a single NumPy call."""

from collections.abc import Iterator

import numpy as np

from iscsisync.common.columns import Array, changes, each, following, windows


def _by_size(sizes: Array) -> Iterator[tuple[np.dtype[np.void], Array]]:
    order = np.argsort(sizes, kind="stable")
    first = np.flatnonzero(changes(sizes[order]))
    for size, low, high in each(sizes[order[first]], first, following(first, len(order))):
        if size > 0:
            yield np.dtype(f"V{size}"), order[low:high]


def copy_ranges(
    target: Array, target_at: Array, source: Array, source_at: Array, sizes: Array
) -> None:
    for kind, rows in _by_size(sizes):
        windows(target, kind)[target_at[rows]] = windows(source, kind)[source_at[rows]]


def word_sums(buffer: Array, starts: Array, sizes: Array, is_odd: Array) -> Array:
    """Return what each range adds to an Internet checksum. An odd range begins in mid-word."""
    sums = np.zeros(len(starts), np.int64)
    for kind, rows in _by_size(sizes):
        data = windows(buffer, kind)[starts[rows]].view(np.uint8).reshape(len(rows), -1)
        even = kind.itemsize & ~1
        sums[rows] = data[:, :even].view(">u2").sum(axis=1, dtype=np.int64)
        if even < kind.itemsize:
            sums[rows] += data[:, -1].astype(np.int64) << 8
    return np.where(is_odd, sums << 8, sums)  # the shift swaps a word's two bytes


def checksums(sums: Array) -> Array:
    """Return the Internet checksum for each sum from `word_sums` (RFC 1071)."""
    return np.asarray(-sums % 0xFFFF, ">u2")


def offsets_of(sizes: Array) -> Array:
    """Return the start of each range, when ranges of these sizes are laid end to end."""
    return np.asarray(np.cumsum(sizes) - sizes)
