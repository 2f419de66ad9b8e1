"""Figures over time for the page, in a bounded number of bins. Spikes are kept as maxima."""

import numpy as np

from iscsisync.base.columns import Array, distinct, following
from iscsisync.base.spans import Span
from iscsisync.dissection.dissector import Excerpt
from iscsisync.iscsi import header as h
from iscsisync.scsi.commands import Commands
from iscsisync.tcp.positions import direction_of, slot_of

BINS = 8192
_FINEST_NS = 10**4


class Timeline:
    """The bins start at the capture's first packet, and widen as it goes on."""

    def __init__(self) -> None:
        self.origin_ns, self.bin_ns = 0, _FINEST_NS
        self.sums: dict[str, Array] = {}
        self.maxima: dict[str, Array] = {}

    def add_segments(self, excerpt: Excerpt, period: Span) -> None:
        """Count the bytes as they passed the capture point."""
        arrivals = excerpt.arrivals[period.holds(excerpt.arrivals.seen_ns)]
        slot, senders = slot_of(arrivals.start), np.zeros(len(excerpt.horizon), np.int64)
        for one in distinct(slot).tolist():
            senders[one] = excerpt.connection_at(one).framing.sender(direction_of(one)) or 0
        for name, sender in (("read bytes", h.TARGET), ("written bytes", h.INITIATOR)):
            own = arrivals[senders[slot] == sender]
            self._add(name, own.seen_ns, own.end - own.start)

    def add_losses(self, times_ns: Array, segments: Array) -> None:
        self._add("lost", times_ns, segments)

    def add_commands(self, commands: Commands) -> None:
        self._add("begun", commands.first_ns, 1)
        self._add("ended", np.maximum(commands.end_ns, commands.first_ns), 1)
        self._add("total", commands.first_ns, commands.total_ns.astype(float))
        self.raise_to("slowest", commands.first_ns, commands.total_ns)

    def add_buffer(self, scheme: str, moments_ns: Array, levels: Array) -> None:
        """A level holds until the next moment, however many bins away that is."""
        self.raise_to(scheme, moments_ns, levels)
        bins = self._bins(moments_ns)
        until = following(bins, 0)
        for row in np.flatnonzero((until > bins + 1) & (levels > 0)).tolist():
            held = self.maxima[scheme][bins[row] : until[row]]
            np.maximum(held, levels[row], out=held)

    def raise_to(self, name: str, times_ns: Array, values: Array) -> None:
        bins = self._bins(times_ns)
        np.maximum.at(self.maxima.setdefault(name, np.zeros(BINS)), bins, values.astype(float))

    def reach(self, time_ns: int) -> int:
        """Make room up to that time, and return the number of bins until then."""
        while time_ns - self.origin_ns >= BINS * self.bin_ns:
            self.bin_ns *= 2
            for series, merge in ((self.sums, np.sum), (self.maxima, np.max)):
                for name, values in series.items():
                    series[name] = np.pad(merge(values.reshape(-1, 2), axis=1), (0, BINS // 2))
        return max(0, time_ns - self.origin_ns) // self.bin_ns + 1

    def _add(self, name: str, times_ns: Array, amounts: Array | int) -> None:
        bins = self._bins(times_ns)
        np.add.at(self.sums.setdefault(name, np.zeros(BINS)), bins, amounts)

    def _bins(self, times_ns: Array) -> Array:
        self.reach(int(times_ns.max(initial=self.origin_ns)))
        return np.asarray((times_ns - self.origin_ns).clip(min=0) // self.bin_ns)
