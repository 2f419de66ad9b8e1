"""A bottleneck with a queue, behind which transmissions are dropped or delayed."""

from heapq import heappush

from iscsisync.base.columns import NEVER
from iscsisync.simulation.network import PACKET_OVERHEAD_BYTES, Faults, Path

# When the sender hears of its arrival, serial number, start, end, segments, when it was sent,
# and how much the application had written by then.
Flight = tuple[float, int, int, int, int, float, int]


class Link:
    __slots__ = (
        "_delay_s",
        "_delays",
        "_drops",
        "_free_s",
        "_fresh",
        "_named",
        "_next_delay",
        "_next_drop",
        "_rtt_s",
        "_s_per_byte",
        "dropped",
        "flights",
        "next_fault",
        "serial",
    )

    def __init__(self, path: Path, faults: Faults, seed: tuple[int, ...], segments: int) -> None:
        """`segments` bounds the number of first transmissions."""
        self._rtt_s, self._s_per_byte = path.rtt_s, path.seconds_per_byte
        self._delay_s = (
            (faults.reorder_distance + 0.5) * (path.mss + PACKET_OVERHEAD_BYTES) * self._s_per_byte
        )
        self._drops, self._delays = (
            faults.drops(seed, 4 * segments),
            faults.delays(seed, 4 * segments),
        )
        self._next_drop, self._next_delay = next(self._drops), next(self._delays)
        self._named = [NEVER, *(number - 1 for number in reversed(faults.drop_segments))]
        self._free_s = 0.0
        self.serial = self._fresh = 0  # transmissions so far, and first ones among them
        self.dropped = 0
        self.flights: list[Flight] = []  # a heap
        self.next_fault = 0  # no transmission before this serial number meets one
        self._look_ahead()

    def send(
        self, now_s: float, start: int, end: int, segments: int, written: int, *, fresh: bool
    ) -> bool:
        """Several segments may go together only if no fault is due. False if one struck."""
        serial, late_s, untouched = self.serial, 0.0, True
        self.serial += segments
        if fresh:
            self._fresh += segments
        if serial >= self.next_fault:
            dropped, delayed = self._apply_faults(serial, fresh)
            if dropped:
                return False
            late_s, untouched = self._delay_s * delayed, not delayed
        wire_bytes = end - start + segments * PACKET_OVERHEAD_BYTES
        self._free_s = free_s = (
            now_s if now_s > self._free_s else self._free_s
        ) + wire_bytes * self._s_per_byte
        heappush(
            self.flights,
            (free_s + self._rtt_s + late_s, serial, start, end, segments, now_s, written),
        )
        return untouched

    def _apply_faults(self, serial: int, fresh: bool) -> tuple[bool, bool]:
        dropped, delayed = serial == self._next_drop, serial == self._next_delay
        if dropped:
            self._next_drop = next(self._drops)
        if delayed:
            self._next_delay = next(self._delays)
        if fresh and self._fresh - 1 == self._named[-1]:
            self._named.pop()
            dropped = True
        self.dropped += dropped
        self._look_ahead()
        return dropped, delayed

    def _look_ahead(self) -> None:
        self.next_fault = min(
            self._next_drop, self._next_delay, self._named[-1] - self._fresh + self.serial
        )
