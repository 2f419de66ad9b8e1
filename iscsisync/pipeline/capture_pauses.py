"""Find the times in which the capture recorded nothing, though the traffic went on.

That happens when tcpdump stalls, or when one file of a ring is missing. A connection that is never
seen again may have ended meanwhile.
"""

from bisect import bisect_left, insort
from collections.abc import Sequence

from iscsisync.capture.clock import SILENCE_NS
from iscsisync.common.columns import each
from iscsisync.common.spans import Span
from iscsisync.tcp.analysis.stalls import Cause, Stalls


class CapturePauses:
    def __init__(self) -> None:
        self._starts_ns: list[int] = []  # ascending

    def add(self, silences: Sequence[Span], stalls: Stalls) -> None:
        """Note each silence of the whole capture across which some stream's packets are missing."""
        is_long = (stalls.end_ns - stalls.start_ns >= SILENCE_NS) & (stalls.frame > 0)
        hidden = stalls[is_long & (stalls.cause == Cause.HIDDEN)]
        for since_ns, until_ns in each(hidden.start_ns, hidden.end_ns):
            row = bisect_left(silences, Span(since_ns, since_ns))
            if row < len(silences) and silences[row].until_ns <= until_ns:
                insort(self._starts_ns, silences[row].since_ns)

    def follows(self, last_ns: int) -> bool:
        """Return whether the capture paused just after a connection's last packet."""
        row = bisect_left(self._starts_ns, last_ns)
        return row < len(self._starts_ns) and self._starts_ns[row] - last_ns < SILENCE_NS
