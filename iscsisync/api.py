"""The library's two public functions. docs/library.md describes them."""

from collections.abc import Iterable

from iscsisync.pipeline.inputs import FileName, Input, listed
from iscsisync.placement.scheme import DEFAULT_MARKER_INTERVAL
from iscsisync.placement.schemes import SIMULATED_SCHEMES
from iscsisync.simulation.parameters import PARAMETERS
from iscsisync.simulation.trials.experiment import DEFAULT_MESSAGE_BYTES, DEFAULT_SEED, Experiment
from iscsisync.workflows.analyze.analyser import Analyser
from iscsisync.workflows.analyze.result import Analysis
from iscsisync.workflows.simulate import simulator
from iscsisync.workflows.simulate.captured_traffic import from_capture
from iscsisync.workflows.simulate.result import Simulation

__all__ = ["Analysis", "Simulation", "analyze", "simulate"]


def analyze(
    *captures: FileName | Iterable[FileName],
    schemes: str | Iterable[str] | None = None,
    marker_interval: int = DEFAULT_MARKER_INTERVAL,
    host: str | Iterable[str] | None = None,
    port: int | Iterable[int] | None = None,
    connection: str | Iterable[str] | None = None,
) -> Analysis:
    """Compare the framing schemes on a capture. Several files are read as one capture.

    A capture with no iSCSI gives a result with no streams.
    Raises CaptureError for an unreadable file, and ParameterError for a bad argument.
    """
    return (
        Analyser(listed(schemes), marker_interval)
        .run(Input.of(captures, host, port, connection))
        .analysis
    )


def simulate(
    *captures: FileName | Iterable[FileName],
    drop_rate: float | Iterable[float] = 0.0,
    burst: float | None = None,
    reorder_rate: float = 0.0,
    reorder_distance: int = 3,
    drop_segments: int | Iterable[int] = (),
    schemes: str | Iterable[str] = SIMULATED_SCHEMES,
    marker_interval: int | Iterable[int] = DEFAULT_MARKER_INTERVAL,
    max_pdu: int | Iterable[int] | None = None,
    message_size: int = DEFAULT_MESSAGE_BYTES,
    congestion: str = "cubic",
    rtt_s: float | Iterable[float] | None = None,
    bandwidth_bps: float | Iterable[float] | None = None,
    window_bytes: int | None = None,
    mss: int | None = None,
    queue_depth: int | None = None,
    workload: str | None = None,
    io_size: int | Iterable[int] | None = None,
    total_size: int | None = None,
    seed: int = DEFAULT_SEED,
    trials: int | None = None,
    jobs: int = 1,
    host: str | Iterable[str] | None = None,
    port: int | Iterable[int] | None = None,
    connection: str | Iterable[str] | None = None,
    buffer: int | str | Iterable[int | str] | None = None,
    connections: int | Iterable[int] = 1,
    switch_buffer: int | Iterable[int] | None = None,
) -> Simulation:
    """Compare the schemes under simulated loss, on a capture's PDUs or the built-in workload.

    Sizes are in bytes. For an argument that is None, the value is measured from the capture, or
    else is the command line's default. Raises the same errors as `analyze`, and NoIscsiError if the
    capture has nothing to simulate.
    """
    arguments = locals()
    values = {p.field: arguments[p.keyword] for p in PARAMETERS}
    values |= {p.field: tuple(listed(values[p.field])) for p in PARAMETERS if p.is_list}
    experiment = Experiment(schemes=tuple(listed(schemes)), **values)
    chosen = None
    given = [capture for capture in captures if capture is not None]
    if given:
        chosen = from_capture(Input.of(given, host, port, connection), experiment)
    return simulator.simulate(chosen, experiment, jobs)
