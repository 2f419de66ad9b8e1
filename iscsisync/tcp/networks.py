"""Tell apart connections that have the same addresses and ports in different VLANs or tunnels.

One connection may pass through several VLANs, so sequence numbers decide whether it is new.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from iscsisync.capture.decode.segments import ACK, SYN, Segments, hashed
from iscsisync.common import limits
from iscsisync.common.columns import groups
from iscsisync.tcp.endpoints import flow_keys, reverse_key
from iscsisync.tcp.positions import serial_difference
from iscsisync.tcp.stream import FAR_BYTES, Stream


@dataclass(eq=False, slots=True)
class _FlowInNetwork:
    """A flow as seen in one VLAN or tunnel."""

    namesake: int  # numbers the connections that share addresses and ports
    seq: int  # the latest sequence and ACK numbers
    ack: int | None
    first_seq: int


class Networks:
    def __init__(self, streams: Mapping[bytes, Stream]) -> None:
        self._streams = streams
        self._only: int | None = None  # the network of the first segment
        self._flows: dict[
            bytes, dict[int, _FlowInNetwork]
        ] = {}  # empty until a second network is seen

    def told_apart(self, segments: Segments) -> Segments:
        """Return the segments with each connection's `namesake` in the high bits of `ports`."""
        if self._only is None:
            self._only = int(segments.network[0])
        if not self._flows:
            if np.all(segments.network == self._only):
                return segments
            self._recall(self._only)
        first, group = groups(hashed(*segments.addresses.T, segments.ports, segments.network))
        order, namesakes = np.argsort(first), np.zeros(len(first), np.int64)
        heads = segments[first[order]]
        columns = (c.tolist() for c in (heads.network, heads.seq, heads.ack, heads.flags))
        namesakes[order] = [
            self._namesake(*row) for row in zip(flow_keys(heads), *columns, strict=True)
        ]
        while len(self._flows) > limits.IDLE_FLOWS:
            del self._flows[next(iter(self._flows))]
        return replace(segments, ports=segments.ports | namesakes[group] << 32)

    def _recall(self, network: int) -> None:
        for key, stream in self._streams.items():
            if stream.shift is not None:
                seq = stream.highest + stream.shift
                first = stream.syn.seq - 1 if stream.syn else seq
                self._flows[key] = {network: _FlowInNetwork(0, seq, None, first)}

    def _namesake(self, key: bytes, network: int, seq: int, ack: int, flags: int) -> int:
        own, acked = self._flows.setdefault(key, {}), ack if flags & ACK else None
        seen = own.get(network)
        if seen is None:
            back = self._flows.get(reverse_key(key), {})
            namesake = back[network].namesake if network in back else None
            if namesake is None:
                namesake = _nearest([*own.values()], [*back.values()], seq, acked, flags)
            seen = own[network] = _FlowInNetwork(namesake, seq, acked, seq)
        seen.seq, seen.ack = seq, acked
        if flags & SYN:
            seen.first_seq = seq
        return seen.namesake


def _nearest(
    own: list[_FlowInNetwork], back: list[_FlowInNetwork], seq: int, ack: int | None, flags: int
) -> int:
    """Return the number of the connection that a flow continues in a new VLAN or tunnel.

    The sequence numbers decide. If they fit no connection, return a new number.
    """

    def distance(*pairs: tuple[int | None, int | None]) -> int:
        known = [
            (first, other) for first, other in pairs if first is not None and other is not None
        ]
        return max((abs(serial_difference(*pair)) for pair in known), default=0)

    if flags & (SYN | ACK) == SYN:
        fits = [(0, seen.namesake) for seen in own if not distance((seq, seen.first_seq))]
    else:
        fits = [(distance((seq, seen.seq), (ack, seen.ack)), seen.namesake) for seen in own]
        fits += [(distance((ack, seen.seq), (seq, seen.ack)), seen.namesake) for seen in back]
    unused = max((seen.namesake + 1 for seen in (*own, *back)), default=0)
    return min([*fits, (FAR_BYTES, unused)])[1]
