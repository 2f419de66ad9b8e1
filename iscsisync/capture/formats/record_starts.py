"""Find the starts of records that each state their own length."""

import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from iscsisync.common.columns import Array

_STRETCH_BYTES, _LOOK_BYTES = 64 << 10, 2 << 10
_LEAST_STRETCHES, _MOST_STEPS = 32, 2048
_BEYOND_ANY_BUFFER = 1 << 32  # a record of length 0 ends the walk


class Lengths(NamedTuple):
    order: str  # the byte order: "<" or ">"
    length_at: int  # the offset of the record's 32-bit length field
    uncounted_bytes: int  # bytes of a record that its length field does not count
    alike: slice  # bytes that are usually equal in neighbouring records

    def starts(self, buffer: Array, last: int) -> tuple[Array, int]:
        """Return the record starts from 0 up to `last`, and the end of the last record."""
        known, position = self._in_step(buffer, last)
        length_of = struct.Struct(f"{self.order}{self.length_at}xI").unpack_from
        view, extra, rest = buffer.data, self.uncounted_bytes, []
        while position <= last:
            rest.append(position)
            position += length_of(view, position)[0] + extra or _BEYOND_ANY_BUFFER
        return np.concatenate([known, np.array(rest, np.int64)]), position

    def _in_step(self, buffer: Array, last: int) -> tuple[Array, int]:
        """Return the leading record starts, and the start that follows them.

        This fast path guesses one start in each stretch of the buffer, and walks all stretches at
        once. It keeps the walks as far as each ends exactly where the next begins.
        """
        view, guesses = buffer.data, [0]
        if last > _LEAST_STRETCHES * _STRETCH_BYTES:
            search = re.compile(re.escape(view[self.alike].tobytes())).search
            stretches = range(_STRETCH_BYTES, last - _LOOK_BYTES, _STRETCH_BYTES)
            found = (search(view, at, at + _LOOK_BYTES) for at in stretches)
            guesses += [match.start() - self.alike.start for match in found if match]
        if len(guesses) < _LEAST_STRETCHES:
            return np.empty(0, np.int64), 0
        fields = buffer[self.length_at :]
        lengths: Array = np.ndarray((last + 1,), self.order + "u4", fields, 0, (1,))
        at, stop = np.array(guesses[:-1], np.int64), np.array(guesses[1:], np.int64)
        starts = np.sort(np.concatenate([*self._steps(lengths, at, stop)]), kind="stable")
        counts = np.searchsorted(starts, stop)
        final = starts[counts - 1]  # the last start in each stretch
        joins = final + lengths[final] + self.uncounted_bytes == stop
        good = len(joins) if joins.all() else int(joins.argmin())
        return starts[: counts[good - 1] if good else 0], guesses[good]

    def _steps(self, lengths: Array, at: Array, stop: Array) -> Iterator[Array]:
        """Yield the starts in all stretches, in a few ascending parts."""
        steps = [at]
        for count in range(1, _MOST_STEPS + 1):
            at = np.minimum(at + lengths[at] + self.uncounted_bytes, stop)
            steps.append(at)
            if count % 8:
                continue
            going = at < stop
            if 4 * np.count_nonzero(going) < len(going) or count == _MOST_STEPS:
                table = np.array(steps).T
                yield table[table < stop[:, None]]
                at, stop, steps = at[going], stop[going], []
                if not len(at):
                    return
