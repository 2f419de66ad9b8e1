"""The keys that identify TCP flows, and the filter for `--host`, `--port` and `--connection`."""

import ipaddress
import re
import struct
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from iscsisync.capture.decode.segments import IPV4_MAPPED, Segments, addresses_of
from iscsisync.common.addresses import Endpoint
from iscsisync.common.columns import Array
from iscsisync.common.errors import ParameterError
from iscsisync.common.number_range import Range

ISCSI_PORT = 3260
FLOW_KEY = struct.Struct("=5Q")  # a row of `Segments.addresses`, then the ports


def flow_keys(segments: Segments, rows: Array | slice = slice(None)) -> list[bytes]:
    addresses, ports = addresses_of(segments.hosts[rows]), segments.ports[rows].astype(np.uint64)
    words = np.column_stack([addresses, ports])
    keys: list[bytes] = words.view(f"V{FLOW_KEY.size}").ravel().tolist()
    return keys


def endpoints_of(key: bytes) -> tuple[Endpoint, Endpoint]:
    src_high, src_low, dst_high, dst_low, ports = FLOW_KEY.unpack(key)
    return Endpoint(src_high << 64 | src_low, ports >> 16 & 0xFFFF), Endpoint(
        dst_high << 64 | dst_low, ports & 0xFFFF
    )


def reverse_key(key: bytes) -> bytes:
    src_high, src_low, dst_high, dst_low, ports = FLOW_KEY.unpack(key)
    swapped = ports >> 32 << 32 | (ports & 0xFFFF) << 16 | ports >> 16 & 0xFFFF
    return FLOW_KEY.pack(dst_high, dst_low, src_high, src_low, swapped)


class ConnectionFilter(NamedTuple):
    """Chooses the connections that match one value of each kind of filter that was given."""

    hosts: frozenset[int] = frozenset()
    ports: frozenset[int] = frozenset()
    connections: frozenset[frozenset[Endpoint]] = frozenset()

    @classmethod
    def parse(
        cls, hosts: Iterable[str], ports: Iterable[int], connections: Iterable[str]
    ) -> "ConnectionFilter":
        return cls(
            frozenset(map(_parse_address, hosts)),
            frozenset(map(_checked_port, ports)),
            frozenset(map(_parse_connection, connections)),
        )

    def chooses(self, first: Endpoint, other: Endpoint) -> bool:
        return (
            (not self.hosts or first.address in self.hosts or other.address in self.hosts)
            and (not self.ports or first.port in self.ports or other.port in self.ports)
            and (not self.connections or any(ends <= {first, other} for ends in self.connections))
        )

    def expects_iscsi(self, first: Endpoint, other: Endpoint) -> bool:
        """Return whether a connection is taken for iSCSI: by port 3260, or the user's filter."""
        return bool(self.ports or self.connections) or ISCSI_PORT in (first.port, other.port)


def parse_portal(text: str) -> Endpoint | None:
    """Return the portal in a TargetAddress (RFC 7143 section 13.8); None if that is a DNS name."""
    match = re.fullmatch(r"(\[.*\]|[^:,]*)(?::(\d{1,5}))?(?:,.*)?", text)
    try:
        return Endpoint(_parse_address(match[1]), int(match[2] or ISCSI_PORT)) if match else None
    except ParameterError:
        return None


def _parse_address(text: str) -> int:
    try:
        address = ipaddress.ip_address(str(text).strip().removeprefix("[").removesuffix("]"))
    except ValueError:
        raise ParameterError(
            f"{text!r} is not an IP address: write it like 192.0.2.2 or 2001:db8::2"
        ) from None
    return int(address) | (IPV4_MAPPED if address.version == 4 else 0)


def _checked_port(port: int) -> int:
    return int(Range(1, 65535, 1, "a TCP port from 1 to 65535").checked(port))


def _parse_connection(text: str) -> frozenset[Endpoint]:
    ends: set[Endpoint] = set()
    for end in str(text).replace("->", "-").replace(",", "-").split("-"):
        host, _, port = end.strip().rpartition(":")
        if not (host and port.isdecimal()) or len(ends) == 2:
            raise ParameterError(
                f"{text!r} is not a connection: give one end or both, like 192.0.2.2:49298 "
                "or 192.0.2.2:49298-198.51.100.2:3260"
            )
        ends.add(Endpoint(_parse_address(host), _checked_port(int(port))))
    return frozenset(ends)
