"""Which of one sender's transmissions are dropped or delayed."""

from typing import NamedTuple

from iscsisync.base.columns import NEVER
from iscsisync.simulation.link import Flight
from iscsisync.simulation.network import PACKET_OVERHEAD_BYTES, Faults, Path


class Fate:
    def __init__(self, path: Path, faults: Faults, seed: tuple[int, ...], segments: int) -> None:
        """`segments` bounds the number of first transmissions."""
        segment_s = (path.mss + PACKET_OVERHEAD_BYTES) * path.seconds_per_byte
        self._delay_s = (faults.reorder_distance + 0.5) * segment_s
        self._drops = faults.drops(seed, 4 * segments)
        self._delays = faults.delays(seed, 4 * segments)
        self._next_drop, self._next_delay = next(self._drops), next(self._delays)
        self._named = [NEVER, *(number - 1 for number in reversed(faults.drop_segments))]
        self.dropped = 0
        # No transmission before this serial number meets one.
        self.next_fault = min(self._next_drop, self._next_delay, self._named[-1])

    def delay_s(self, flight: Flight, resent: int, *, fresh: bool) -> float | None:
        """Return the delay of a single segment after so many retransmissions; None if dropped."""
        serial = flight.serial
        dropped, delayed = serial == self._next_drop, serial == self._next_delay
        if dropped:
            self._next_drop = next(self._drops)
        if delayed:
            self._next_delay = next(self._delays)
        if fresh and serial - resent == self._named[-1]:
            self._named.pop()
            dropped = True
        self.next_fault = min(self._next_drop, self._next_delay, self._named[-1] + resent)
        if self._is_dropped(flight, by_chance=dropped, fresh=fresh):
            self.dropped += 1
            return None
        return self._delay_s if delayed else 0.0

    def _is_dropped(self, flight: Flight, *, by_chance: bool, fresh: bool) -> bool:
        return by_chance


class Aim(NamedTuple):
    """The bytes of a stream whose first transmission is lost, whatever chance says."""

    start: int
    end: int
    is_first_loss: bool = False  # chance loses nothing before it


class AimedFate(Fate):
    """Afterwards `lost` has the start and the end of each first transmission that was dropped."""

    def __init__(
        self, path: Path, faults: Faults, seed: tuple[int, ...], segments: int, aim: Aim
    ) -> None:
        super().__init__(path, faults, seed, segments)
        self._aim, self._mss, self._sent = aim, path.mss, 0
        self.lost: list[tuple[int, int]] = []
        self.next_fault = min(self.next_fault, aim.start // path.mss)

    def _is_dropped(self, flight: Flight, *, by_chance: bool, fresh: bool) -> bool:
        aim = self._aim
        if fresh:
            self._sent = flight.end
        if self._sent < aim.end:
            # No segment is larger than the MSS, so the aim cannot be reached sooner than this.
            ahead = max(0, aim.start - self._sent) // self._mss if fresh else 0
            self.next_fault = min(self.next_fault, flight.serial + 1 + ahead)
        is_hit = fresh and flight.start < aim.end and aim.start < flight.end
        is_spared = aim.is_first_loss and self._sent <= aim.start
        if not (is_hit or (by_chance and not is_spared)):
            return False
        if fresh:
            self.lost.append((flight.start, flight.end))
        return True
