"""IP addresses and TCP endpoints, as numbers and as text."""

import ipaddress
from functools import lru_cache
from typing import NamedTuple


class Endpoint(NamedTuple):
    address: int  # 128 bits
    port: int

    def __str__(self) -> str:
        return f"{host_name(self.address)}:{self.port}"


def ip_address_of(address: int) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
    full = ipaddress.IPv6Address(address)
    return full.ipv4_mapped or full


@lru_cache(maxsize=4096)
def host_name(address: int) -> str:
    """Return an address as text, with an IPv6 address in brackets."""
    parsed = ip_address_of(address)
    return str(parsed) if parsed.version == 4 else f"[{parsed}]"
