"""Decide which of one sender's transmissions are dropped or delayed."""

from typing import NamedTuple

from iscsisync.common.columns import NEVER
from iscsisync.simulation.network.link import Bottleneck, Flight
from iscsisync.simulation.network.path import Faults, NetworkPath


class LossModel:
    def __init__(self, path: NetworkPath, faults: Faults, seed: tuple[int, ...]) -> None:
        self._delay_s = (faults.reorder_distance + 0.5) * path.segment_s
        self._drops = faults.drops(seed)
        self._delays = faults.delays(seed)
        self._next_drop, self._next_delay = next(self._drops), next(self._delays)
        self._named = [NEVER] + [number - 1 for number in reversed(faults.drop_segments)]
        # No transmission before this serial number is dropped or delayed.
        self.next_fault = min(self._next_drop, self._next_delay, self._named[-1])

    def delay_s(self, flight: Flight, resent: int) -> float | None:
        """Return a segment's delay, or None to drop it. `resent` counts retransmissions so far."""
        serial = flight.serial
        dropped, delayed = serial == self._next_drop, serial == self._next_delay
        if dropped:
            self._next_drop = next(self._drops)
        if delayed:
            self._next_delay = next(self._delays)
        if flight.is_fresh and serial - resent == self._named[-1]:
            self._named.pop()
            dropped = True
        self.next_fault = min(self._next_drop, self._next_delay, self._named[-1] + resent)
        if self._is_dropped(flight, by_chance=dropped):
            return None
        return self._delay_s if delayed else 0.0

    def _is_dropped(self, flight: Flight, *, by_chance: bool) -> bool:
        return by_chance


class Aim(NamedTuple):
    """A byte of a stream whose first transmission is lost on purpose."""

    offset: int
    link: Bottleneck  # with burst losses, the link loses the rest of this burst
    is_first_loss: bool = False  # nothing is lost at random before this byte


class AimedLossModel(LossModel):
    def __init__(self, path: NetworkPath, faults: Faults, seed: tuple[int, ...], aim: Aim) -> None:
        super().__init__(path, faults, seed)
        self._aim, self._mss, self._sent = aim, path.mss, 0
        self.next_fault = min(self.next_fault, aim.offset // path.mss)
        if aim.link.bursts:
            aim.link.bursts.waits_for_aim = aim.is_first_loss

    def _is_dropped(self, flight: Flight, *, by_chance: bool) -> bool:
        offset, link, is_first_loss = self._aim
        if flight.is_fresh:
            self._sent = flight.end
        if self._sent <= offset:
            # No segment is larger than the MSS, so the aim cannot be reached sooner than this.
            ahead = (offset - self._sent) // self._mss if flight.is_fresh else 0
            self.next_fault = min(self.next_fault, flight.serial + 1 + ahead)
            return by_chance and not is_first_loss
        is_hit = flight.is_fresh and flight.start <= offset
        if is_hit and link.bursts:
            link.bursts.add_around(max(flight.sent_s, link.free_s))
        return is_hit or by_chance
