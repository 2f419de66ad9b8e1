"""Numbers for the protocols that a packet may hold, and their names for the report."""

from enum import IntEnum

# One number, the kind, identifies the next header of a packet. An EtherType is its own kind.
IPV4, IPV6 = 0x0800, 0x86DD
ETHERNET = 0x6558
LLC = 0  # for any frame that has a length in place of an EtherType
PROTOCOL = 0x1_0000  # plus an IP protocol number
LINK = 0x10_0000  # plus a link type
TCP, ICMP, ICMP6 = PROTOCOL + 6, PROTOCOL + 1, PROTOCOL + 58
FLOW_CONTROL = 0x8808
RAW_IP = LINK + 101


class Special(IntEnum):
    IPV4_FRAGMENT = 0x2_0000
    IPV6_EXTENSIONS = 0x2_0001
    VXLAN = 0x2_0002
    CUT_SHORT = 0x2_0003
    MALFORMED = 0x2_0004
    UDP_DATA = 0x2_0005
    GENEVE = 0x2_0006
    TZSP = 0x2_0007
    UDP_TUNNEL = 0x2_0008
    ROCE = 0x2_0009
    EMPTY = 0x2_000A
    PPP = 0x2_000B


_NAMES = {
    0x0806: "ARP",
    0x88CC: "LLDP",
    0x8809: "LACP",
    FLOW_CONTROL: "Ethernet flow control",
    0x8906: "FCoE",
    0x8137: "IPX",
    ICMP: "ICMP",
    PROTOCOL + 2: "IGMP",
    PROTOCOL + 50: "IPsec ESP",
    ICMP6: "ICMPv6",
    PROTOCOL + 132: "SCTP",
    Special.UDP_DATA: "UDP",
    Special.UDP_TUNNEL: "UDP tunnel",
    Special.ROCE: "RoCE (RDMA, such as iSER)",
    0x8915: "RoCE (RDMA, such as iSER)",
    LINK + 247: "InfiniBand (RDMA, such as iSER)",
    Special.EMPTY: "empty",
    Special.PPP: "PPP",
    Special.CUT_SHORT: "headers cut short",
    Special.MALFORMED: "malformed",
}


def name_of(kind: int) -> str:
    """Return the name under which skipped packets of this kind are reported."""
    if kind in _NAMES:
        return _NAMES[kind]
    if 0 <= kind < 0x0600:
        return "LLC"
    if 0 <= kind < PROTOCOL:
        return f"EtherType 0x{kind:04x}"
    if PROTOCOL <= kind < PROTOCOL + 256:
        return f"IP protocol {kind - PROTOCOL}"
    return _name_of_link(kind - LINK) if kind >= LINK else "link type unknown to pcap"


def _name_of_link(number: int) -> str:
    import dpkt  # it is slow to import

    for constant, value in vars(dpkt.pcap).items():
        if constant.startswith("DLT_") and value == number:
            return f"link type {number} ({constant.removeprefix('DLT_')})"
    return f"link type {number}"


# Packets of these protocols cannot contain iSCSI. Skipping any other packet gives a warning.
_HARMLESS_ETHERTYPES = (
    *(LLC, 0x0806, 0x8035, 0x8137, 0x8808, 0x8809, 0x88CC, 0x8906, 0x8914),
    *(0x0842, 0x8863, 0x888E, 0x88F7, 0x8902, 0x9000),  # wake-up, PPPoE set-up, EAPOL, PTP, tests
)
_HARMLESS_PROTOCOLS = (1, 2, 58, 59, 88, 89, 103, 112, 132)  # ICMP, IGMP, routing protocols, SCTP
HARMLESS = {
    *map(name_of, (*_HARMLESS_ETHERTYPES, Special.UDP_DATA, Special.EMPTY)),
    *(name_of(PROTOCOL + number) for number in _HARMLESS_PROTOCOLS),
}
