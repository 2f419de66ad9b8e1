"""The traffic to simulate and its network path, and the traffic of the built-in workload."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from iscsisync.common import units
from iscsisync.common.errors import ParameterError
from iscsisync.common.warnings import WarningMessage
from iscsisync.iscsi.header import INITIATOR, TARGET
from iscsisync.simulation.network.path import NetworkPath
from iscsisync.simulation.sender.flows import Flow
from iscsisync.simulation.sweep.plan import MAX_TRIAL_PDUS
from iscsisync.simulation.trials.experiment import Experiment
from iscsisync.simulation.workload.built_in import MAX_PDU_DATA_BYTES, BuiltInWorkload

if TYPE_CHECKING:  # the built-in workload need not wait for the code that reads captures
    from iscsisync.simulation.workload.measured import CapturedStream

# These apply where neither the user nor the capture gives a value. The window is Linux's maximum.
_DEFAULT_PATH = NetworkPath(rtt_s=200e-6, bandwidth_bps=10e9, window_bytes=4 << 20, mss=1448)
_BUILT_IN_WINDOW_BYTES = 1 << 30  # only the queue depth limits it
_MOST_FLOWS = 20_000
_DEFAULT_IO_BYTES, _DEFAULT_DEPTH, _DEFAULT_TOTAL_BYTES = 8 << 10, 32, 64 << 20
_MOST_QUEUED_BYTES = 1 << 40


@dataclass
class Traffic:
    flows: list[Flow]
    sources: dict[str, str]  # where each parameter of the busiest flow's path came from
    sender: int  # the end that sends the busiest flow
    built_in: BuiltInWorkload | None = None
    left_out_bytes: int = 0
    warnings: list[WarningMessage] = field(default_factory=list)

    def at(self, setting: Experiment) -> "Traffic":
        """Return a capture's traffic with a setting's bandwidth, round trip and connections."""
        given = {
            name: getattr(setting, name)
            for name in ("bandwidth_bps", "rtt_s")
            if getattr(setting, name)
        }
        if len(self.flows) * setting.connections > _MOST_FLOWS and setting.connections > 1:
            raise ParameterError(
                f"{setting.connections:,} copies of {len(self.flows):,} streams are too many: "
                "give fewer connections, or choose one with --connection"
            )
        flows = self.flows * setting.connections
        return replace(self, flows=[replace(f, path=replace(f.path, **given)) for f in flows])


def built_in_workload(experiment: Experiment) -> BuiltInWorkload:
    io_bytes = experiment.io_bytes or _DEFAULT_IO_BYTES
    depth = experiment.queue_depth or _DEFAULT_DEPTH
    queues = experiment.connections * depth * io_bytes
    if queues > _MOST_QUEUED_BYTES:
        raise ParameterError(
            f"the queues would hold {units.size(queues)} at once, which is too much to simulate: "
            "give fewer connections, a smaller queue depth or a smaller I/O size"
        )
    total = experiment.total_bytes or max(_DEFAULT_TOTAL_BYTES, min(4 * queues, 4 << 30))
    if experiment.connections > 1:  # each gets its share, and at least one I/O
        total = max(total, experiment.connections * io_bytes)
    if total < io_bytes:
        raise ParameterError(
            f"a total of {units.size(total)} is less than one I/O of {units.size(io_bytes)}: "
            "give more"
        )
    if total // min(io_bytes, MAX_PDU_DATA_BYTES) > MAX_TRIAL_PDUS:
        raise ParameterError(
            f"that is over {MAX_TRIAL_PDUS:,} PDUs per trial: "
            "give a smaller total size and more trials"
        )
    return BuiltInWorkload(
        experiment.workload == "write",
        io_bytes,
        -(-total // (io_bytes * experiment.connections)),
        depth,
    )


def from_built_in(built_in: BuiltInWorkload, experiment: Experiment) -> Traffic:
    """Return the built-in workload's traffic. Only the direction with the data loses segments."""
    path, sources = path_of(experiment, None)
    workloads = [built_in.workload(sender) for sender in (INITIATOR, TARGET)]
    flows = [
        Flow(workload, path, lossy=sender == built_in.data_sender, receiver=sender, group=sender)
        for _ in range(experiment.connections)
        for sender, workload in enumerate(workloads)
    ]
    return Traffic(flows, sources, built_in.data_sender, built_in)


def path_of(
    experiment: Experiment, stream: "CapturedStream | None"
) -> tuple[NetworkPath, dict[str, str]]:
    """Return the path, and whether each value was given, is the capture's or is the default."""
    defaults = vars(_DEFAULT_PATH) | ({} if stream else {"window_bytes": _BUILT_IN_WINDOW_BYTES})
    values, sources = {}, {}
    for name, default in defaults.items():
        choices = {
            "given": getattr(experiment, name),
            "capture": getattr(stream, name, None),
            "default": default,
        }
        sources[name] = next(source for source, value in choices.items() if value)
        values[name] = choices[sources[name]]
    if values["window_bytes"] < values["mss"]:
        if sources["window_bytes"] == "given":
            raise ParameterError(
                f"a window of {values['window_bytes']} bytes holds no segment of "
                f"{values['mss']}: give a larger one"
            )
        values["window_bytes"] = values["mss"]
    return NetworkPath(**values), sources
