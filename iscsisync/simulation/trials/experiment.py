"""The arguments of `simulate`, checked before any work starts."""

from dataclasses import dataclass
from typing import Any

from iscsisync.base import units
from iscsisync.base.errors import ParameterError
from iscsisync.dissection.inputs import checked_marker_interval
from iscsisync.placement.scheme import DEFAULT_MARKER_INTERVAL
from iscsisync.placement.schemes import DEFAULT_SCHEMES, scheme_names
from iscsisync.simulation.congestion import CONTROLS
from iscsisync.simulation.workload import BLOCK_BYTES

DEFAULT_SEED = 1
AUTO = "auto"  # as a buffer: search for the least that will do
DEFAULT_MESSAGE_BYTES = 2048
MAX_DROP_RATE = 0.9  # beyond it a transfer all but never ends
_MAX_SWEEP = 1000
_GIB = 1 << 30
# name -> least, most, multiple, and how to say that
_RANGES: dict[str, tuple[float, float, int, str]] = {
    "drop_rates": (0, MAX_DROP_RATE, 0, "a drop rate from 0 to 90%, such as 0.01 or 1%"),
    "max_pdus": (512, (1 << 24), 4, "a maximum PDU size from 512 bytes to 16M, in multiples of 4"),
    "drop_segments": (1, 1 << 40, 1, "a segment number from 1"),
    "burst": (1, 10_000, 0, "a mean burst of 1 to 10,000 segments"),
    "reorder_rate": (0, 0.5, 0, "a reorder rate from 0 to 50%"),
    "reorder_distance": (1, 1000, 1, "a reorder distance of 1 to 1,000 segments"),
    "rtt_s": (1e-7, 10, 0, "a round-trip time above 0 and up to 10s, with its unit, such as 200us"),
    "bandwidths_bps": (
        1e4,
        1e13,
        0,
        "a bandwidth from 10kbit to 10Tbit, with its unit, such as 10G",
    ),
    "window_bytes": (512, _GIB, 1, "a window from 512 bytes to 1G"),
    "mss": (64, 65_000, 1, "an MSS from 64 to 65,000 bytes"),
    "message_bytes": (64, 1 << 24, 4, "a message size from 64 bytes to 16M, in multiples of 4"),
    "io_bytes": (
        BLOCK_BYTES,
        _GIB,
        BLOCK_BYTES,
        "an I/O size from 512 bytes to 1G, in multiples of 512",
    ),
    "queue_depth": (1, 1 << 20, 1, "a queue depth from 1 to 1,048,576"),
    "total_bytes": (BLOCK_BYTES, 1 << 40, 1, "a total size from 512 bytes to 1T"),
    "buffers": (0, 1 << 40, 1, "a buffer from 0 to 1T, or auto"),
    "connections": (1, 10_000, 1, "from 1 to 10,000 connections"),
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
    rtt_s: float | None = None
    bandwidths_bps: tuple[float, ...] = ()
    window_bytes: int | None = None
    mss: int | None = None
    message_bytes: int = DEFAULT_MESSAGE_BYTES
    queue_depth: int | None = None
    workload: str | None = None  # this and the next two: for the built-in workload only
    io_bytes: int | None = None
    total_bytes: int | None = None
    seed: int = DEFAULT_SEED
    trials: int | None = None  # None: until the intervals are narrow
    buffers: tuple[int | str, ...] = ()
    connections: int = 1  # of the built-in workload

    @property
    def bandwidth_bps(self) -> float | None:
        """Return the first of the bandwidths."""
        return next(iter(self.bandwidths_bps), None)

    def __post_init__(self) -> None:
        for name, rule in _RANGES.items():
            given = getattr(self, name)
            for value in given if isinstance(given, tuple) else () if given is None else (given,):
                if (name, value) != ("buffers", AUTO):
                    _check(value, *rule)
        for interval in self.marker_intervals:
            checked_marker_interval(interval)
        for name in ("congestion", "workload"):
            value = getattr(self, name)
            if isinstance(value, str):
                object.__setattr__(self, name, value.lower())
        object.__setattr__(self, "schemes", tuple(scheme_names(self.schemes)))
        if not (self.drop_rates and self.marker_intervals and self.schemes):
            raise ParameterError(
                "a list is empty: give at least one drop rate, marker interval and scheme"
            )
        if (
            len(self.drop_rates)
            * len(self.marker_intervals)
            * max(1, len(self.max_pdus))
            * max(1, len(self.buffers))
            * max(1, len(self.bandwidths_bps))
            > _MAX_SWEEP
        ):
            raise ParameterError(f"the sweep has over {_MAX_SWEEP:,} points: give shorter lists")
        if self.congestion not in CONTROLS:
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


def _check(value: Any, least: float, most: float, multiple: int, wanted: str) -> None:
    kinds = int if multiple else int | float
    if (
        not isinstance(value, kinds)
        or not least <= value <= most
        or (multiple and value % multiple)
    ):
        raise ParameterError(f"{value!r} is out of range: give {wanted}")
