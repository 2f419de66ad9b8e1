"""Figures over time for the charts, in a bounded number of bins. Spikes are kept as maxima."""

import numpy as np

from iscsisync.common.columns import Array, following
from iscsisync.scsi.commands import Commands

BINS = 8192
_FINEST_NS = 10**4
_MOST_CELLS, _LEAST_BINS = 1 << 19, 32  # per series; with many rows, the bins get wider


class Timeline:
    """Named series of time bins, which start at `origin_ns` and widen as the capture goes on.

    Each series has one row of bins, or one row per LUN.
    """

    def __init__(self, bins: int = BINS) -> None:
        self.origin_ns, self.bin_ns = 0, _FINEST_NS
        self._rows, self._bins = 1, bins
        self._sums: dict[str, Array] = {}
        self._maxima: dict[str, Array] = {}

    def series(self, name: str, rows: Array | slice = slice(None)) -> Array:
        """Return the sum, or the maximum, of some rows in each bin."""
        if name in self._maxima:
            return np.asarray(self._maxima[name][rows].max(axis=0, initial=0))
        return np.asarray(
            self._sums[name][rows].sum(axis=0) if name in self._sums else np.zeros(self._bins)
        )

    def add(self, name: str, times_ns: Array, amounts: Array | int, rows: Array | int = 0) -> None:
        cells = self._bins_of(times_ns) + rows * self._bins
        np.add.at(self._series(self._sums, name).reshape(-1), cells, amounts)

    def spread(
        self, name: str, since_ns: Array, until_ns: Array, amounts: Array, rows: Array
    ) -> None:
        """Add amounts that each accrue evenly over a span of time. `accrued` returns them."""
        until_ns = np.maximum(until_ns, since_ns + _FINEST_NS)
        rates = amounts / (until_ns - since_ns)
        for edges_ns, change in ((since_ns, rates), (until_ns, -rates)):
            times_ns = edges_ns.clip(min=self.origin_ns)
            self.add(f"{name} rate", times_ns, change, rows)
            self.add(f"{name} offset", times_ns, change * (times_ns - self.origin_ns), rows)

    def accrued(self, name: str, rows: Array) -> Array:
        """Return how much of what was spread falls into each bin."""
        rate, offset = (
            np.cumsum(self.series(f"{name} {part}", rows)) for part in ("rate", "offset")
        )
        ends_ns = self.bin_ns * np.arange(1.0, self._bins + 1)
        return np.asarray(np.diff(rate * ends_ns - offset, prepend=0).round().clip(min=0))

    def raise_to(self, name: str, times_ns: Array, values: Array, rows: Array | int = 0) -> None:
        cells = self._bins_of(times_ns) + rows * self._bins
        np.maximum.at(self._series(self._maxima, name).reshape(-1), cells, values.astype(float))

    def add_commands(self, commands: Commands, rows: Array | int = 0) -> None:
        self.add("begun", commands.first_ns, 1, rows)
        self.add("ended", np.maximum(commands.end_ns, commands.first_ns), 1, rows)
        self.add("total", commands.first_ns, commands.total_ns.astype(float), rows)
        self.raise_to("slowest", commands.first_ns, commands.total_ns, rows)

    def add_buffer(self, scheme: str, moments_ns: Array, levels: Array) -> None:
        """Add a scheme's buffer levels. Each level holds until the next moment."""
        self.raise_to(scheme, moments_ns, levels)
        bins = self._bins_of(moments_ns)
        until = following(bins, 0)
        for row in np.flatnonzero((until > bins + 1) & (levels > 0)).tolist():
            held = self._maxima[scheme][0, bins[row] : until[row]]
            np.maximum(held, levels[row], out=held)

    def reach(self, time_ns: int) -> int:
        """Extend the timeline to a time, and return the number of bins up to it."""
        while time_ns - self.origin_ns >= self._bins * self.bin_ns:
            self._widen()
            self._pad()
        return max(0, time_ns - self.origin_ns) // self.bin_ns + 1

    def make_rows(self, rows: int) -> None:
        self._rows = max(self._rows, rows)
        while self._rows * self._bins > _MOST_CELLS and self._bins > _LEAST_BINS:
            self._widen()
            self._bins //= 2
        self._pad()

    def _widen(self) -> None:
        self.bin_ns *= 2
        for series, merge in ((self._sums, np.sum), (self._maxima, np.max)):
            for name, values in series.items():
                series[name] = merge(values.reshape(len(values), -1, 2), axis=2)

    def _pad(self) -> None:
        for series in (self._sums, self._maxima):
            for name, values in series.items():
                if values.shape != (self._rows, self._bins):
                    series[name] = np.pad(
                        values, [(0, self._rows - len(values)), (0, self._bins - values.shape[1])]
                    )

    def _series(self, among: dict[str, Array], name: str) -> Array:
        if name not in among:
            among[name] = np.zeros((self._rows, self._bins))
        return among[name]

    def _bins_of(self, times_ns: Array) -> Array:
        self.reach(int(times_ns.max(initial=self.origin_ns)))
        return np.asarray((times_ns - self.origin_ns).clip(min=0) // self.bin_ns)
