"""Addresses and endpoints, as numbers and as text."""

import ipaddress
from functools import lru_cache
from typing import NamedTuple


class Endpoint(NamedTuple):
    address: int  # 128 bits
    port: int

    def __str__(self) -> str:
        return f"{host_name(self.address)}:{self.port}"


@lru_cache(maxsize=4096)
def host_name(address: int) -> str:
    full = ipaddress.IPv6Address(address)
    return str(full.ipv4_mapped) if full.ipv4_mapped else f"[{full}]"
