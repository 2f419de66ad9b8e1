"""The table of a batch's TCP segments, and their TCP options."""

import numpy as np

from iscsisync.common.columns import Array, Table, layout, records

FIN, SYN, RST, ACK, URG = 0x01, 0x02, 0x04, 0x10, 0x20
IPV4_MAPPED = 0xFFFF << 32
HEADER = layout(
    32,
    ports=(0, ">u4"),
    seq=(4, ">u4"),
    ack=(8, ">u4"),
    words=(12, "u1"),
    flags=(13, "u1"),
    window=(14, ">u2"),
    urgent=(18, ">u2"),
    first_options=(20, ">u4"),
    tsval=(24, ">u4"),
)
_ONLY_TIMESTAMPS, TSVAL_END = 0x0101080A, 28
_OPTION = layout(4, kind=(0, "u1"), length=(1, "u1"), byte=(2, "u1"), short=(2, ">u2"))
MSS, WINDOW_SCALE, SACK, TIMESTAMPS = 2, 3, 5, 8


class Segments(Table):
    frame: Array
    time_ns: Array
    hosts: Array  # like `addresses`, but one word for both if the batch is all IPv4
    ports: Array  # source << 16 | destination
    seq: Array
    ack: Array
    flags: Array
    window: Array
    urgent: Array
    payload_at: Array  # an offset in the batch's buffer
    length: Array  # payload bytes on the wire
    captured: Array  # payload bytes in the file
    options_at: Array
    option_bytes: Array  # 0 if the only option is a timestamp
    ip_id: Array  # 0 over IPv6
    tsval: Array  # the TCP timestamp; with `ip_id` it identifies duplicate captures of a packet
    hop: Array  # a hash of the interface and the link addresses; the last byte is the TTL
    network: Array  # a hash of the VLANs and tunnels that it came through

    @property
    def addresses(self) -> Array:
        """Return source and destination as four 64-bit words per row. IPv4 is ::ffff:a.b.c.d."""
        return addresses_of(self.hosts)

    def connection_hash(self) -> Array:
        """Return a hash of each segment's endpoints that is the same in both directions."""
        src_high, src_low, dst_high, dst_low = self.addresses.T
        first = hashed(src_high, src_low, self.ports >> 16)
        other = hashed(dst_high, dst_low, self.ports & 0xFFFF)
        return hashed(np.minimum(first, other), np.maximum(first, other))


def addresses_of(hosts: Array) -> Array:
    if hosts.shape[1] == 4:
        return hosts
    addresses = np.zeros((len(hosts), 4), np.uint64)
    addresses[:, 1] = hosts[:, 0] >> np.uint64(32) | np.uint64(IPV4_MAPPED)
    addresses[:, 3] = hosts[:, 0] & np.uint64(0xFFFF_FFFF) | np.uint64(IPV4_MAPPED)
    return addresses


def hashed(*columns: Array) -> Array:
    mixed = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        mixed = (mixed ^ column.astype(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    return mixed


class Options(Table):
    row: Array  # the segment's row
    kind: Array
    value_at: Array
    value_bytes: Array
    value: Array  # valid if the option has one or two bytes of data


def read_options(buffer: Array, segments: Segments) -> Options:
    """Return the TCP options of all segments. Each pass reads one option of every segment."""
    row = np.flatnonzero(segments.option_bytes)
    at = segments.options_at[row]
    end = at + segments.option_bytes[row]
    found = []
    while len(row):
        option = records(buffer, at, _OPTION)
        kind, length = option["kind"], option["length"].astype(np.int64)
        whole = (kind > 1) & (length >= 2) & (at + length <= end)
        value = np.where(length == 3, option["byte"], option["short"])
        found.append(Options(row, kind, at + 2, length - 2, value)[whole])
        at = at + np.where(whole, length, 1)
        more = (whole | (kind == 1)) & (at < end)
        row, at, end = row[more], at[more], end[more]
    options = Options.concat(found)
    return options.sorted_by(options.row)


def unusual_option_bytes(header: Array, captured_header_bytes: Array) -> Array:
    usual = (header["words"] >> 4 == 8) & (header["first_options"] == _ONLY_TIMESTAMPS)
    return np.where(usual, 0, captured_header_bytes - 20)
