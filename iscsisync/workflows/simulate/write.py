"""`simulate --write`: one trial of the built-in workload, scored and saved as a capture."""

from dataclasses import replace
from pathlib import Path

from iscsisync.capture.writer import Pcap, Pcapng, compressed, ethernet_records, is_pcap, write_all
from iscsisync.common import units
from iscsisync.common.errors import ParameterError
from iscsisync.common.trace import ESCAPED_BYTES, Announcements
from iscsisync.common.warnings import WarningMessage
from iscsisync.iscsi.markers import MAX_INTERVAL_BYTES
from iscsisync.simulation.recording import first_pdu_starts, marker_room, record, single_segments
from iscsisync.simulation.sweep.plan import check_effort, plan
from iscsisync.simulation.sweep.runner import TrialRunner
from iscsisync.simulation.trials.experiment import Experiment
from iscsisync.simulation.trials.tally import UNPAIRED
from iscsisync.simulation.workload.built_in import MAX_BURST_BYTES, BuiltInWorkload
from iscsisync.workflows.simulate.result import Simulation
from iscsisync.workflows.simulate.simulator import conclude
from iscsisync.workflows.simulate.traffic import Traffic, built_in_workload, from_built_in

_MAX_FILE_BYTES = 16 << 30
_POINTER_SHIFTS = {"urgent": 1, "urgent-rfc1122": 0}  # bytes past a PDU's first byte


def write_trial(
    experiment: Experiment, framing: str, path: Path, built_in: BuiltInWorkload | None = None
) -> Simulation:
    built_in = _fitted(built_in or built_in_workload(experiment), experiment, framing)
    traffic = _traffic(built_in, experiment)
    experiment = replace(
        experiment, trials=1, schemes=tuple(n for n in experiment.schemes if n != UNPAIRED)
    )
    check_effort(traffic.flows, experiment, 1)
    runner = TrialRunner(experiment, traffic.flows)
    [point], series = plan(runner)
    (only,) = series.values()
    layout = Pcap(has_nanoseconds=False) if is_pcap(path, by_default=True) else Pcapng()
    with compressed(path) as file:
        connections = runner.connections(only.run, built_in.data_sender)
        connections.warm_up((experiment.seed, 0, 1))
        sending = runner.send(connections, 0)
        (sent,) = sending.transfers
        flow = sent.flow
        sent.deliveries = segments = single_segments(sent.deliveries, flow.path.mss)
        packets = record(built_in, segments, flow.path, _POINTER_SHIFTS.get(framing))
        write_all(file, ethernet_records(packets, layout))

    named = first_pdu_starts(segments, flow.workload.spans.start)
    pointers = Announcements(named, segments.order)[(named >= 0) & (framing in _POINTER_SHIFTS)]
    only.tallies += runner.tallies(only.run, sending, pointers)
    if "urgent-coalesced" in experiment.schemes:
        message = (
            "urgent-coalesced scores the pointers in the written file, "
            "not those that a real stack would send"
        )
        traffic.warnings.append(WarningMessage("pointers-as-written", message))
    return conclude(traffic, runner, [point])


def _fitted(built_in: BuiltInWorkload, experiment: Experiment, framing: str) -> BuiltInWorkload:
    if (experiment.trials or 1) > 1 or experiment.points > 1:
        raise ParameterError(
            "--write saves a single trial: give --trials 1, and one value for each list"
        )
    if experiment.buffers or experiment.connections > 1:
        raise ParameterError(
            "--write saves one connection with no limit on memory: leave out --buffer and "
            "--connections"
        )
    if experiment.schemes == (UNPAIRED,):
        raise ParameterError(f"--write cannot save {UNPAIRED} messages: choose another scheme")
    if (
        built_in.io_bytes * built_in.commands > _MAX_FILE_BYTES
        or built_in.io_bytes > MAX_BURST_BYTES
    ):
        raise ParameterError(
            f"--write takes I/Os under 16M and up to {units.size(_MAX_FILE_BYTES)} in all: "
            "give less"
        )
    interval = experiment.marker_intervals[0] if framing == "markers" else None
    if interval and not 32 <= interval <= MAX_INTERVAL_BYTES:
        raise ParameterError(
            f"markers on the wire need an interval from 32 to {MAX_INTERVAL_BYTES:,} bytes"
        )
    return replace(
        built_in,
        marker_interval=interval,
        pdu_data_bytes=min([built_in.pdu_data_bytes, *experiment.max_pdus]),
    )


def _traffic(built_in: BuiltInWorkload, experiment: Experiment) -> Traffic:
    traffic = from_built_in(built_in, experiment)
    for sender, flow in enumerate(traffic.flows):
        # Markers must fit into the segments too.
        flow.path = replace(
            flow.path, mss=flow.path.mss - marker_room(flow.path.mss, built_in.marker_interval)
        )
        if "marker-byte" in experiment.schemes:
            escapes = sum(
                pdu.count(byte) for pdu in built_in.pdus(sender) for byte in ESCAPED_BYTES
            )
            flow.workload = replace(
                flow.workload, escapes=escapes, inspected_bytes=flow.workload.size.bytes
            )
    return traffic
