"""Turn a capture's streams into the traffic to simulate."""

from iscsisync.common import units
from iscsisync.common.errors import ParameterError
from iscsisync.common.text import count
from iscsisync.common.warnings import WarningMessage
from iscsisync.diagnosis.warnings import warnings_of
from iscsisync.iscsi.framing.log import PduLog
from iscsisync.pipeline.capture_summary import capture_summary, no_iscsi
from iscsisync.pipeline.dissector import Dissector
from iscsisync.pipeline.inputs import Input
from iscsisync.scsi.tracker import TaskTracker
from iscsisync.simulation.sender.flows import Flow
from iscsisync.simulation.sweep.runner import busiest
from iscsisync.simulation.trials.experiment import Experiment
from iscsisync.simulation.workload.captured import Collector
from iscsisync.workflows.simulate.traffic import Traffic, path_of


def from_capture(source: Input, experiment: Experiment) -> Traffic:
    if experiment.workload or experiment.io_bytes or experiment.total_bytes:
        raise ParameterError(
            "the workload, I/O size and total size describe the built-in workload: "
            "leave them out, or the capture"
        )
    dissector = Dissector(source, PduLog(counts_escapes="marker-byte" in experiment.schemes))
    collector = Collector(experiment.queue_depth)
    tracker = TaskTracker()
    for chunk in dissector:
        collector.add(chunk, tracker.follow(chunk))
    return from_collected(collector, dissector, source.name, experiment)


def from_collected(
    collector: Collector, dissector: Dissector, name: str, experiment: Experiment
) -> Traffic:
    records, streams = collector.result()
    if not streams:
        raise no_iscsi(
            name,
            capture_summary(dissector),
            warnings_of(dissector, []),
        )
    paths = [path_of(experiment, stream) for stream in streams]
    flows = [
        Flow(stream.workload, path, receiver=stream.receiver, group=stream.group)
        for stream, (path, _) in zip(streams, paths, strict=True)
    ]
    total = sum(stream.size.bytes for record in records for stream in record.streams)
    left_out = total - sum(flow.workload.size.bytes for flow in flows)
    warnings = warnings_of(dissector, records)
    if left_out:
        share = units.percent(left_out / total)
        message = (
            f"{units.size(left_out)} ({share}) lie in no known PDU and are left out of the "
            "simulation"
        )
        warnings.append(WarningMessage("left-out", message))
    if unpaced := sum(not stream.paced for stream in streams):
        message = (
            f"the queue depth of {count(unpaced, 'stream')} is unknown, "
            "so only the window limits what is in flight; give --queue-depth"
        )
        warnings.append(WarningMessage("queue-depth-unknown", message))
    index = busiest(flows)
    path, sources = paths[index]
    if sources["bandwidth_bps"] == "capture" and not streams[index].fills_link:
        message = (
            f"the capture does not show a full link, so {units.bandwidth(path.bandwidth_bps)} is "
            "only a lower bound; give the link's rate with --bandwidth"
        )
        warnings.append(WarningMessage("bandwidth-lower-bound", message))
    return Traffic(flows, sources, streams[index].sender, None, left_out, warnings)
