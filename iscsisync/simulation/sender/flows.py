"""The input and output of a simulated sender: its flow, and what was delivered."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from iscsisync.common.columns import Array, Table
from iscsisync.simulation.network.path import NetworkPath
from iscsisync.simulation.sender.congestion.bbr import Bbr
from iscsisync.simulation.sender.congestion.window import CongestionWindow
from iscsisync.simulation.sender.paced import PacedSender
from iscsisync.simulation.sender.tcp import Sender
from iscsisync.simulation.workload.model import Workload


@dataclass
class Flow:
    workload: Workload
    path: NetworkPath
    lossy: bool = True
    receiver: int = 0  # the receiver's address
    group: int = 0  # the flows of a group go to one receiver at the same time

    @cached_property
    def segments(self) -> int:
        return -(-self.workload.size.bytes // self.path.mss)

    @property
    def work(self) -> int:
        """Return about how many segments one pass sends, if small PDUs go one by one."""
        return max(self.segments, len(self.workload.pdus))

    @cached_property
    def most_in_flight(self) -> int:
        """Return how many segments the workload and the window allow in flight."""
        return min(self.workload.most_in_flight, self.path.window_bytes) // self.path.mss + 2


class Deliveries(Table):
    """The segments that the receiver accepted, in order of arrival. A row may be a train."""

    start: Array
    end: Array
    order: Array  # the order among the arrivals of all connections
    time_ns: Array  # since the pass began
    written: Array  # how much the application had handed to TCP when it was sent
    serial: Array  # the number of the first segment among the transmissions
    repeated: Array  # these bytes had arrived before


@dataclass
class Transfer:
    flow: Flow
    deliveries: Deliveries
    lost: list[tuple[int, int]]  # the range of each first transmission that the network lost


@dataclass(frozen=True)
class Counts:
    """The segments and timeouts of some senders."""

    sent: int = 0
    dropped: int = 0
    overflowed: int = 0
    discarded: int = 0
    timeouts: int = 0

    @classmethod
    def of(cls, senders: list[Sender]) -> "Counts":
        rows = ((s.serial, s.dropped, s.overflowed, s.discarded, s.timeouts) for s in senders)
        return cls(*map(sum, zip(*rows, strict=True)))

    def __add__(self, other: "Counts") -> "Counts":
        return Counts(*(count + vars(other)[name] for name, count in vars(self).items()))

    def __sub__(self, other: "Counts") -> "Counts":
        return Counts(*(count - vars(other)[name] for name, count in vars(self).items()))


@dataclass
class Sending:
    """The result of running some connections together."""

    transfers: list[Transfer]
    counts: Counts
    edges: list[int] | None = None  # the arrival orders between trials; None for one trial
    is_long_enough: bool = True  # false if connections had no time to recover from a timeout


def sender_for(window: CongestionWindow) -> type[Sender]:
    return PacedSender if isinstance(window, Bbr) else Sender


def deliveries_of(sender: Sender, began_s: float) -> Deliveries:
    numbers = np.fromiter(sender.delivered, float, len(sender.delivered))
    start, end, order, acked_s, written, serial = numbers.reshape(-1, 6).T
    time_ns = (acked_s - began_s - sender.path.rtt_s / 2) * 1e9
    columns = (column.astype(np.int64) for column in (start, end, order, time_ns, written, serial))
    repeated = np.isin(order, sender.repeats) if sender.repeats else np.zeros(len(order), bool)
    return Deliveries(*columns, repeated)  # type: ignore[call-arg]
