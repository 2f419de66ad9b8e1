"""The table of `simulate`'s parameters: their flags, keywords, ranges, help and labels.

This module does not import NumPy, so that `--help` answers at once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from iscsisync.common import units
from iscsisync.common.number_range import MARKER_INTERVALS, Range

CONTROLS = ("cubic", "reno", "bbr", "none")
AUTO = "auto"  # as a value of --buffer: search for the least memory that will do
BLOCK_BYTES = 512
_GIB, _TIB = 1 << 30, 1 << 40
LOSS, SCHEME, PATH, WORKLOAD, TRIALS = "Loss", "Schemes and memory", "Path", "Workload", "Trials"


class Parameter(NamedTuple):
    """One parameter of a simulation."""

    field: str  # the field of `Experiment`
    keyword: str  # the argument of `iscsisync.simulate`
    flag: str
    topic: str  # the heading that it has in --help
    unit: str | tuple[str, ...]  # a key of `cli.options.UNITS`, or the words to choose from
    help: str
    limits: Range | None = None
    is_list: bool = False
    key: str = ""  # its name in a result's "parameters", if tables and plots show it
    label: str = ""  # its heading there
    show: Callable[[Any], str] = str


def _buffer_size(size: int | None) -> str:
    return "no limit" if size is None else units.size(size)


# fmt: off
PARAMETERS = (
    Parameter(
        "drop_rates", "drop_rate", "--drop-rate", LOSS, "rate",
        "Share of data segments to drop at random, such as 0.01, 1% or 1e-6.",
        Range(0, 0.9, 0, "a drop rate from 0 to 90%, such as 0.01 or 1%"),
        is_list=True, key="drop_rate", label="drop rate", show=units.rate,
    ),
    Parameter(
        "marker_intervals", "marker_interval", "--marker-interval", SCHEME, "size",
        "Bytes between markers (default: 8192).",
        MARKER_INTERVALS,
        is_list=True, key="marker_interval", label="marker interval", show=units.size,
    ),
    Parameter(
        "max_pdus", "max_pdu", "--max-pdu", SCHEME, "size",
        "Split data PDUs that carry more than SIZE bytes of data.",
        Range(512, 1 << 24, 4, "a maximum PDU size from 512 bytes to 16M, in multiples of 4"),
        is_list=True, key="max_pdu", label="max PDU", show=units.size,
    ),
    Parameter(
        "connection_counts", "connections", "--connections", WORKLOAD, "number",
        "Number of connections that share the link and the receiver's memory. With a capture, the "
        "number of copies of its connections (default: 1).",
        Range(1, 10_000, 1, "from 1 to 10,000 connections"),
        is_list=True, key="connections", label="connections", show="{:,}".format,
    ),
    Parameter(
        "io_sizes", "io_size", "--io-size", WORKLOAD, "size",
        "I/O size of the built-in workload, in bytes (default: 8K).",
        Range(512, _GIB, BLOCK_BYTES, "an I/O size from 512 bytes to 1G, in multiples of 512"),
        is_list=True, key="io_size", label="I/O size", show=units.size,
    ),
    Parameter(
        "rtts_s", "rtt_s", "--rtt", PATH, "round trip",
        "Round-trip time with an empty queue, such as 2ms (default: the capture's, or 200us).",
        Range(1e-7, 10, 0, "a round-trip time above 0 and up to 10s, with its unit, such as 200us"),
        is_list=True, key="rtt_s", label="RTT", show=units.duration,
    ),
    Parameter(
        "bandwidths_bps", "bandwidth_bps", "--bandwidth", PATH, "bandwidth",
        "Speed of the slowest link, in bits per second (default: the capture's, or 10G).",
        Range(1e4, 1e13, 0, "a bandwidth from 10kbit to 10Tbit, with its unit, such as 10G"),
        is_list=True, key="bandwidth_bps", label="bandwidth", show=units.bandwidth,
    ),
    Parameter(
        "switch_buffers", "switch_buffer", "--switch-buffer", LOSS, "size",
        "Bytes that a switch queues for the slowest link. Segments that do not fit are dropped.",
        Range(1024, _TIB, 1, "a switch buffer from 1K to 1T"),
        is_list=True, key="switch_buffer_bytes", label="switch buffer", show=units.size,
    ),
    Parameter(
        "buffers", "buffer", "--buffer", SCHEME, "buffer",
        "Limit the receiver's reassembly memory to SIZE bytes, and discard segments that do not "
        "fit. With 'auto', find the least memory with which each scheme keeps 95% of its goodput.",
        Range(0, _TIB, 1, "a buffer from 0 to 1T, or auto"),
        is_list=True, key="buffer_bytes", label="buffer", show=_buffer_size,
    ),
    Parameter(
        "window_bytes", "window_bytes", "--window", PATH, "size",
        "TCP receive window, in bytes (default: the capture's, or 4M if the capture does not show "
        "it; 1G for the built-in workload).",
        Range(512, _GIB, 1, "a window from 512 bytes to 1G"),
        key="window_bytes", label="window", show=units.size,
    ),
    Parameter(
        "mss", "mss", "--mss", PATH, "size",
        "Bytes of data in a full TCP segment (default: the capture's, or 1448).",
        Range(64, 65_000, 1, "an MSS from 64 to 65,000 bytes"),
        key="mss", label="MSS",
    ),
    Parameter(
        "congestion", "congestion", "--congestion", PATH, CONTROLS,
        "Congestion control of the TCP sender (default: cubic).",
    ),
    Parameter(
        "burst", "burst", "--burst", LOSS, "length",
        "Drop segments in bursts that last LENGTH segments on average, instead of one by one.",
        Range(1, 10_000, 0, "a mean burst of 1 to 10,000 segments"),
    ),
    Parameter(
        "reorder_rate", "reorder_rate", "--reorder", LOSS, "rate",
        "Share of data segments to delay, so that they arrive out of order.",
        Range(0, 0.5, 0, "a reorder rate from 0 to 50%"),
    ),
    Parameter(
        "reorder_distance", "reorder_distance", "--reorder-distance", LOSS, "number",
        "Number of segments that overtake each segment that --reorder delays (default: 3).",
        Range(1, 1000, 1, "a reorder distance of 1 to 1,000 segments"),
    ),
    Parameter(
        "drop_segments", "drop_segments", "--drop-segment", LOSS, "number",
        "Drop the Nth segment of the busiest stream once. Segments are numbered from 1.",
        Range(1, _TIB, 1, "a segment number from 1"),
        is_list=True,
    ),
    Parameter(
        "message_bytes", "message_size", "--message-size", SCHEME, "size",
        "Bytes in each message of the fixed-size scheme, header included (default: 2K).",
        Range(64, 1 << 24, 4, "a message size from 64 bytes to 16M, in multiples of 4"),
    ),
    Parameter(
        "queue_depth", "queue_depth", "--queue-depth", WORKLOAD, "number",
        "Number of outstanding commands on each connection (default: the capture's, or 32).",
        Range(1, 1 << 20, 1, "a queue depth from 1 to 1,048,576"),
    ),
    Parameter(
        "workload", "workload", "--workload", WORKLOAD, ("read", "write"),
        "Whether the built-in workload reads or writes (default: read).",
    ),
    Parameter(
        "total_bytes", "total_size", "--total-size", WORKLOAD, "size",
        "Bytes that the built-in workload moves in one trial, over all connections (default: 64M, "
        "or enough to fill every command queue four times if that is more).",
        Range(BLOCK_BYTES, _TIB, 1, "a total size from 512 bytes to 1T"),
    ),
    Parameter(
        "seed", "seed", "--seed", TRIALS, "number",
        "Seed for the random losses. The same seed gives the same figures (default: 1).",
        Range(0, 2**64, 1, "a seed from 0 to 2**64"),
    ),
    Parameter(
        "trials", "trials", "--trials", TRIALS, "number",
        "Number of times to send the whole workload (default: until the confidence intervals are "
        "within 10%, with importance sampling where losses are rare).",
        Range(1, 10_000, 1, "from 1 to 10,000 trials"),
    ),
)
# fmt: on

BY_KEY = {parameter.key: parameter for parameter in PARAMETERS if parameter.key}
SWEEPS = {key: parameter for key, parameter in BY_KEY.items() if parameter.is_list}


def within_range(key: str, value: float) -> float:
    """Clamp a measured value to the range that a parameter allows."""
    limits = BY_KEY[key].limits
    assert limits
    return min(max(value, limits.least), limits.most)
