"""Tie PDUs to the frames that carried them."""

from dataclasses import dataclass

import numpy as np

from iscsisync.base.columns import Array, min_from_here, running_max
from iscsisync.framing.log import Pdus
from iscsisync.tcp.arrivals import SeenArrivals


@dataclass
class WirePdus(Pdus):
    wire_start: Array
    wire_end: Array


@dataclass
class TimedPdus(WirePdus):
    frame: Array  # that first shows the first byte
    time_ns: Array
    last_frame: Array  # that first shows the last byte that the capture has
    last_ns: Array
    whole: Array  # that byte is the PDU's last
    due_ns: Array  # when the receiver would have had it, but for holes
    ready_ns: Array  # when it and all before it had arrived


def with_times(pdus: WirePdus, arrivals: SeenArrivals) -> TimedPdus:
    first = np.searchsorted(arrivals.start, pdus.wire_start, "right") - 1
    last = np.searchsorted(arrivals.start, pdus.wire_end) - 1
    rows, order, seen = np.arange(len(arrivals)), arrivals.order, arrivals.seen_order
    latest = running_max(np.where(order == running_max(order), rows, 0))[last]
    earliest = min_from_here(np.where(seen == min_from_here(seen), rows, len(rows)))[last]
    return TimedPdus(
        **vars(pdus),
        frame=arrivals.frame[first],
        time_ns=arrivals.seen_ns[first],
        last_frame=arrivals.frame[last],
        last_ns=arrivals.seen_ns[last],
        whole=arrivals.end[last] >= pdus.wire_end,
        due_ns=arrivals.seen_ns[earliest],
        ready_ns=arrivals.time_ns[latest],
    )
