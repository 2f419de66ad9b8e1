"""Simulate loss on a sample of a trace, over the path that its baseline keeps."""

from dataclasses import replace
from typing import Any

from iscsisync.pipeline.dissector import Dissector
from iscsisync.simulation.parameters import within_range
from iscsisync.simulation.sweep.runner import busiest
from iscsisync.simulation.sweep.statistics import SimulatedFigures
from iscsisync.simulation.workload.captured import Collector
from iscsisync.workflows.check import baseline
from iscsisync.workflows.check.baseline import (
    StoredFigures,
    StoredParameters,
    StoredSimulatedFigures,
)
from iscsisync.workflows.simulate.captured_traffic import from_collected
from iscsisync.workflows.simulate.simulator import simulate

MOST_CONNECTIONS, _MOST_SEGMENTS = 8, 16_000  # the sample is the start of the largest connections


def simulate_sample(
    collector: Collector,
    dissector: Dissector,
    name: str,
    choices: dict[str, Any],
    parameters: StoredParameters | None,
    jobs: int,
) -> tuple[StoredParameters, dict[str, StoredSimulatedFigures]]:
    """Simulate a sample of a capture. The path is measured once and stored, to keep it stable."""
    traffic = from_collected(collector, dissector, name, baseline.experiment_of(**choices))
    path = traffic.flows[busiest(traffic.flows)].path
    measured: dict[str, Any] = {key: within_range(key, value) for key, value in vars(path).items()}
    parameters = parameters or StoredParameters(**choices, **measured, model=baseline.MODEL)
    pinned = replace(path, **{key: getattr(parameters, key) for key in measured})
    flows = [replace(flow, path=pinned) for flow in traffic.flows]
    share = min(
        1, _MOST_SEGMENTS / sum(max(flow.segments, len(flow.workload.pdus)) for flow in flows)
    )
    traffic.flows = [
        replace(flow, workload=flow.workload.head(max(1, round(share * flow.workload.size.bytes))))
        for flow in flows
    ]
    result = simulate(traffic, parameters.experiment(), jobs).results[0]
    return parameters, {
        name: _simulated(figures, result.bytes) for name, figures in result.schemes.items()
    }


def _simulated(figures: SimulatedFigures, stream_bytes: int) -> StoredSimulatedFigures:
    share_high = figures.buffered_share_ci95[1] if figures.buffered_share_ci95 else 0
    peak_high = figures.mean_peak_ci95[1] if figures.mean_peak_ci95 else 0
    return StoredSimulatedFigures(
        *(getattr(figures, name) for name in StoredFigures.__dataclass_fields__),
        figures.mean_peak_bytes,  # type: ignore[call-arg]
        max(0, round(share_high * stream_bytes) - figures.buffered_bytes),
        max(0, round(peak_high) - figures.mean_peak_bytes),
    )
