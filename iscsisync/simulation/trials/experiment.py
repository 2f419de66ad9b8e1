"""The arguments of `simulate`, checked before any work starts."""

from dataclasses import dataclass, replace
from itertools import product
from math import prod
from typing import Any

from iscsisync.common import units
from iscsisync.common.errors import ParameterError
from iscsisync.placement.scheme import DEFAULT_MARKER_INTERVAL
from iscsisync.placement.schemes import SIMULATED_SCHEMES, scheme_names
from iscsisync.simulation.parameters import (
    AUTO,
    PARAMETERS,
    SWEEPS,
    Parameter,
)

DEFAULT_SEED = 1

DEFAULT_MESSAGE_BYTES = 2048

_MAX_SWEEP = 1000
_LEAST_DROP_RATE = 1e-15  # at smaller rates, the distance between losses overflows 64 bits
_SETTINGS = ("switch_buffers", "bandwidths_bps", "rtts_s", "io_sizes", "connection_counts")


@dataclass(frozen=True)
class Experiment:
    """The parameters of `simulate`. None means the capture's value, or else the default."""

    drop_rates: tuple[float, ...] = (0.0,)
    marker_intervals: tuple[int, ...] = (DEFAULT_MARKER_INTERVAL,)
    max_pdus: tuple[int, ...] = ()
    schemes: tuple[str, ...] = SIMULATED_SCHEMES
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
    workload: str | None = None  # this field and the next two are for the built-in workload
    io_sizes: tuple[int, ...] = ()
    total_bytes: int | None = None
    seed: int = DEFAULT_SEED
    trials: int | None = None  # None: until the intervals are narrow
    buffers: tuple[int | str, ...] = ()
    connection_counts: tuple[int, ...] = ()  # copies of the workload
    switch_buffers: tuple[int, ...] = ()

    def settings(self) -> list["Experiment"]:
        """Return one experiment for each combination of the lists that change the traffic."""
        lists = [
            [(value,) for value in dict.fromkeys(getattr(self, name))] or [()] for name in _SETTINGS
        ]
        combinations: list[dict[str, Any]] = [
            dict(zip(_SETTINGS, values, strict=True)) for values in product(*lists)
        ]
        return [replace(self, **combination) for combination in combinations]

    # These properties give a list's first value, which after `settings` is the only one.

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
        return prod(max(1, len(getattr(self, swept.field))) for swept in SWEEPS.values())

    @property
    def bandwidth_bps(self) -> float | None:
        return next(iter(self.bandwidths_bps), None)

    def __post_init__(self) -> None:
        for parameter in PARAMETERS:
            given = getattr(self, parameter.field)
            if parameter.is_list:
                given = tuple(_checked(parameter, value) for value in given)
            elif given is not None or getattr(Experiment, parameter.field) is not None:
                given = _checked(parameter, given)
            object.__setattr__(self, parameter.field, given)
        object.__setattr__(self, "schemes", tuple(scheme_names(self.schemes)))
        if not (self.drop_rates and self.marker_intervals and self.schemes):
            raise ParameterError(
                "a list is empty: give at least one drop rate, marker interval and scheme"
            )
        if self.points > _MAX_SWEEP:
            raise ParameterError(f"the sweep has over {_MAX_SWEEP:,} points: give shorter lists")
        if any(0 < rate < _LEAST_DROP_RATE for rate in self.drop_rates):
            raise ParameterError(f"a drop rate below {_LEAST_DROP_RATE:g} is too small: give 0")
        worst = max(self.drop_rates)
        if self.burst is not None and worst / (1 - worst) > self.burst:
            raise ParameterError(
                f"bursts of {self.burst:g} cannot add up to {units.percent(worst)} loss: "
                "give a longer burst"
            )


def _checked(parameter: Parameter, value: object) -> object:
    """Return one value of a parameter in its plain form, or raise ParameterError."""
    word = value.lower() if isinstance(value, str) else None
    if parameter.unit == "buffer" and word == AUTO:
        return AUTO
    if parameter.limits:
        return parameter.limits.checked(value)
    if word is None or word not in parameter.unit:
        choices = ", ".join(parameter.unit)
        raise ParameterError(f"{value!r} is not a value of {parameter.flag}: choose from {choices}")
    return word
