"""`simulate --write`: one trial of the built-in workload, scored and saved as a capture."""

import gzip
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np

from iscsisync.base import units
from iscsisync.base.errors import ParameterError
from iscsisync.base.files import atomic_write
from iscsisync.base.notices import Notice
from iscsisync.base.trace import Announcements
from iscsisync.iscsi.markers import MAX_INTERVAL_BYTES
from iscsisync.iscsi.navigator import ESCAPED_BYTES
from iscsisync.simulation.recording import first_pdu_starts, marker_room, record, single_segments
from iscsisync.simulation.script import MAX_BURST_BYTES, Script
from iscsisync.study.experiment import Experiment
from iscsisync.study.simulator import check_effort, conclude
from iscsisync.study.subject import Subject, built_in_script, from_script
from iscsisync.study.sweep import Simulation
from iscsisync.study.trial import UNPAIRED, Bench, Outcome

_MAX_FILE_BYTES = 16 << 30


def rehearse(
    experiment: Experiment, framing: str, path: Path, script: Script | None = None
) -> Simulation:
    script = _fitted(script or built_in_script(experiment), experiment, framing)
    subject = _subject(script, experiment)
    experiment = replace(experiment, schemes=tuple(n for n in experiment.schemes if n != UNPAIRED))
    check_effort(subject.flows, experiment, 1)
    bench, outcome, rate = (
        Bench(experiment, subject.flows, None),
        Outcome(),
        experiment.drop_rates[0],
    )
    flow = bench.flows[script.data_sender]
    with atomic_write(path) as file:
        sent = bench.send(flow, script.data_sender, rate, 0)
        sent.deliveries = segments = single_segments(sent.deliveries, flow.path.mss)
        with (
            gzip.GzipFile("", "wb", 6, file, mtime=0)
            if path.suffix == ".gz"
            else nullcontext(file) as sink
        ):
            sink.writelines(record(script, segments, flow.path, urgent=framing == "urgent"))
    named = first_pdu_starts(segments, flow.workload.spans.start)
    pointers = Announcements(named, np.arange(len(named)))[(named >= 0) & (framing == "urgent")]
    bench.score(outcome, flow, sent, list(experiment.schemes), pointers)
    if "urgent-coalesced" in experiment.schemes:
        message = (
            "urgent-coalesced scores the pointers in the written file, "
            "not those that a real stack would send"
        )
        subject.warnings.append(Notice("pointers-as-written", message))
    size = next(iter(experiment.max_pdus), None)
    return conclude(subject, experiment, {size: bench}, {(size, rate): [outcome]})


def _fitted(script: Script, experiment: Experiment, framing: str) -> Script:
    if (
        experiment.trials > 1
        or max(map(len, (experiment.drop_rates, experiment.marker_intervals, experiment.max_pdus)))
        > 1
    ):
        raise ParameterError(
            "--write saves a single trial: give --trials 1, and one value for each list"
        )
    if experiment.schemes == (UNPAIRED,):
        raise ParameterError(f"--write cannot save {UNPAIRED} messages: choose another scheme")
    if script.io_bytes * script.commands > _MAX_FILE_BYTES or script.io_bytes > MAX_BURST_BYTES:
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
        script,
        marker_interval=interval,
        pdu_data_bytes=min([script.pdu_data_bytes, *experiment.max_pdus]),
    )


def _subject(script: Script, experiment: Experiment) -> Subject:
    subject = from_script(script, experiment)
    for sender, flow in enumerate(subject.flows):
        # Markers must fit into the segments too.
        flow.path = replace(
            flow.path, mss=flow.path.mss - marker_room(flow.path.mss, script.marker_interval)
        )
        if "marker-byte" in experiment.schemes:
            escapes = sum(pdu.count(byte) for pdu in script.pdus(sender) for byte in ESCAPED_BYTES)
            flow.workload = replace(
                flow.workload, escapes=escapes, inspected_bytes=flow.workload.size.bytes
            )
    return subject
