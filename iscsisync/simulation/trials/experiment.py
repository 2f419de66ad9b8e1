"""The arguments of `simulate`, checked before any work starts."""

from dataclasses import dataclass, fields, replace
from functools import partial
from itertools import product
from math import prod
from typing import Any

from iscsisync.common import units
from iscsisync.common.errors import ParameterError
from iscsisync.common.number_range import Range
from iscsisync.pipeline.inputs import checked_marker_interval
from iscsisync.placement.scheme import DEFAULT_MARKER_INTERVAL
from iscsisync.placement.schemes import DEFAULT_SCHEMES, scheme_names
from iscsisync.simulation.sender.congestion import CONTROLS
from iscsisync.simulation.workload.model import BLOCK_BYTES

DEFAULT_SEED = 1
AUTO = "auto"  # as a buffer: search for the least that will do
DEFAULT_MESSAGE_BYTES = 2048
MAX_DROP_RATE = 0.9  # beyond it a transfer all but never ends
_MAX_SWEEP = 1000
_SETTINGS = ("switch_buffers", "bandwidths_bps", "rtts_s", "io_sizes", "connection_counts")
_GIB = 1 << 30
# name -> least, most, multiple, and how to say that
_RANGES: dict[str, tuple[float, float, int, str]] = {
    "drop_rates": (0, MAX_DROP_RATE, 0, "a drop rate from 0 to 90%, such as 0.01 or 1%"),
    "max_pdus": (512, (1 << 24), 4, "a maximum PDU size from 512 bytes to 16M, in multiples of 4"),
    "drop_segments": (1, 1 << 40, 1, "a segment number from 1"),
    "burst": (1, 10_000, 0, "a mean burst of 1 to 10,000 segments"),
    "reorder_rate": (0, 0.5, 0, "a reorder rate from 0 to 50%"),
    "reorder_distance": (1, 1000, 1, "a reorder distance of 1 to 1,000 segments"),
    "rtts_s": (
        1e-7,
        10,
        0,
        "a round-trip time above 0 and up to 10s, with its unit, such as 200us",
    ),
    "bandwidths_bps": (
        1e4,
        1e13,
        0,
        "a bandwidth from 10kbit to 10Tbit, with its unit, such as 10G",
    ),
    "window_bytes": (512, _GIB, 1, "a window from 512 bytes to 1G"),
    "mss": (64, 65_000, 1, "an MSS from 64 to 65,000 bytes"),
    "message_bytes": (64, 1 << 24, 4, "a message size from 64 bytes to 16M, in multiples of 4"),
    "io_sizes": (
        BLOCK_BYTES,
        _GIB,
        BLOCK_BYTES,
        "an I/O size from 512 bytes to 1G, in multiples of 512",
    ),
    "queue_depth": (1, 1 << 20, 1, "a queue depth from 1 to 1,048,576"),
    "total_bytes": (BLOCK_BYTES, 1 << 40, 1, "a total size from 512 bytes to 1T"),
    "buffers": (0, 1 << 40, 1, "a buffer from 0 to 1T, or auto"),
    "switch_buffers": (1024, 1 << 40, 1, "a switch buffer from 1K to 1T"),
    "connection_counts": (1, 10_000, 1, "from 1 to 10,000 connections"),
    "seed": (0, 2**64, 1, "a seed from 0 to 2**64"),
    "trials": (1, 10_000, 1, "from 1 to 10,000 trials"),
}


@dataclass(frozen=True)
class Experiment:
    """None leaves a value to the capture, or else to the default."""

    drop_rates: tuple[float, ...] = (0.0,)
    marker_intervals: tuple[int, ...] = (DEFAULT_MARKER_INTERVAL,)
    max_pdus: tuple[int, ...] = ()
    schemes: tuple[str, ...] = DEFAULT_SCHEMES
    congestion: str = "cubic"
    burst: float | None = None
    reorder_rate: float = 0.0
    reorder_distance: int = 3
    drop_segments: tuple[int, ...] = ()
    rtts_s: tuple[float, ...] = ()
    bandwidths_bps: tuple[float, ...] = ()
    window_bytes: int | None = None
    mss: int | None = None
    message_bytes: int = DEFAULT_MESSAGE_BYTES
    queue_depth: int | None = None
    workload: str | None = None  # this and the next two: for the built-in workload only
    io_sizes: tuple[int, ...] = ()
    total_bytes: int | None = None
    seed: int = DEFAULT_SEED
    trials: int | None = None  # None: until the intervals are narrow
    buffers: tuple[int | str, ...] = ()
    connection_counts: tuple[int, ...] = ()  # of the built-in workload
    switch_buffers: tuple[int, ...] = ()

    def settings(self) -> list["Experiment"]:
        """Return one for each combination of the lists whose values need traffic of their own."""
        lists = [
            [(value,) for value in dict.fromkeys(getattr(self, name))] or [()] for name in _SETTINGS
        ]
        combinations: list[dict[str, Any]] = [
            dict(zip(_SETTINGS, one, strict=True)) for one in product(*lists)
        ]
        return [replace(self, **one) for one in combinations]

    # These give the first value of a list, which in a setting is the only one.

    @property
    def rtt_s(self) -> float | None:
        return next(iter(self.rtts_s), None)

    @property
    def io_bytes(self) -> int | None:
        return next(iter(self.io_sizes), None)

    @property
    def connections(self) -> int:
        return next(iter(self.connection_counts), 1)

    @property
    def switch_buffer_bytes(self) -> int | None:
        return next(iter(self.switch_buffers), None)

    @property
    def points(self) -> int:
        """Return how many combinations all the lists make."""
        names = (*_SETTINGS, "drop_rates", "marker_intervals", "max_pdus", "buffers")
        return prod(max(1, len(getattr(self, name))) for name in names)

    @property
    def bandwidth_bps(self) -> float | None:
        return next(iter(self.bandwidths_bps), None)

    def __post_init__(self) -> None:
        for field in fields(self):
            given = getattr(self, field.name)
            if field.name in _RANGES and not (given is None and field.default is None):
                check = partial(_checked, field.name)
                is_list = isinstance(field.default, tuple)
                object.__setattr__(
                    self, field.name, tuple(map(check, given)) if is_list else check(given)
                )
        intervals = tuple(map(checked_marker_interval, self.marker_intervals))
        object.__setattr__(self, "marker_intervals", intervals)
        for name in ("congestion", "workload"):
            value = getattr(self, name)
            if isinstance(value, str):
                object.__setattr__(self, name, value.lower())
        object.__setattr__(self, "schemes", tuple(scheme_names(self.schemes)))
        if not (self.drop_rates and self.marker_intervals and self.schemes):
            raise ParameterError(
                "a list is empty: give at least one drop rate, marker interval and scheme"
            )
        if self.points > _MAX_SWEEP:
            raise ParameterError(f"the sweep has over {_MAX_SWEEP:,} points: give shorter lists")
        if not isinstance(self.congestion, str) or self.congestion not in CONTROLS:
            raise ParameterError(
                f"{self.congestion!r} is not a congestion control: "
                f"choose from {', '.join(CONTROLS)}"
            )
        if self.workload not in (None, "read", "write"):
            raise ParameterError(f"{self.workload!r} is not a workload: choose read or write")
        worst = max(self.drop_rates)
        if self.burst is not None and worst / (1 - worst) > self.burst:
            raise ParameterError(
                f"bursts of {self.burst:g} cannot add up to {units.percent(worst)} loss: "
                "give a longer burst"
            )


def within_range(name: str, value: float) -> float:
    """Return the nearest value to a measured one that a field of a path may be given."""
    least, most, *_ = _RANGES[
        {"rtt_s": "rtts_s", "bandwidth_bps": "bandwidths_bps"}.get(name, name)
    ]
    return min(max(value, least), most)


def _checked(name: str, value: object) -> float | str:
    if name == "buffers" and isinstance(value, str) and value.lower() == AUTO:
        return AUTO
    return Range(*_RANGES[name]).checked(value)
