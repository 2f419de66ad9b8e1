"""Find the shared peak: the most that all streams into one receiver buffer at one moment."""

import numpy as np

from iscsisync.common.columns import Array, Table, changes, following

_MOST_WAITING = 2_000_000  # past this, all but the latest half are added up at once


class _Steps(Table):
    receiver: Array
    moment: Array
    change: Array  # one column per scheme


class SharedPeaks:
    def __init__(self, schemes: int) -> None:
        self._waiting: list[_Steps] = []
        self.peaks = np.zeros(schemes, np.int64)

    def add(self, receiver: int, moments: Array, levels: list[Array]) -> None:
        """Add what one stream buffers under each scheme after each moment. It ends at 0."""
        change = np.diff(np.stack(levels, axis=1), axis=0, prepend=0)
        self._waiting.append(_Steps(np.full(len(moments), receiver), moments, change))

    def finalize(self, watermark: int) -> None:
        """Add up the levels before `watermark`. No earlier moment may be added afterwards."""
        steps = _Steps.concat(self._waiting)
        if not len(steps):
            return
        if len(steps) > _MOST_WAITING:
            watermark = max(watermark, int(np.median(steps.moment)))
        past = steps[steps.moment < watermark]
        past = past[np.lexsort((past.moment, past.receiver))]
        first = np.flatnonzero(changes(past.receiver))
        total = np.cumsum(past.change, axis=0)
        levels = total - (total - past.change)[first][np.cumsum(changes(past.receiver)) - 1]
        whole = following(changes(past.receiver, past.moment), True)
        self.peaks = np.maximum(self.peaks, levels[whole].max(axis=0, initial=0))

        # What each receiver still holds goes on as one step.
        last = following(first, len(past)) - 1
        held = _Steps(past.receiver[last], past.moment[last], levels[last])
        self._waiting = [
            held[np.asarray(held.change.any(axis=1))],
            steps[steps.moment >= watermark],
        ]
