"""Run `cut`: read the capture once for its PDUs, and again to write the chosen packets."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from iscsisync.capture.formats import interrupt
from iscsisync.capture.formats.opening import is_regular, open_file
from iscsisync.capture.frames import Batch, Frames
from iscsisync.capture.reader import CaptureReader
from iscsisync.capture.writer import FileFormat, Pcap, Pcapng, compressed, is_pcap, write_all
from iscsisync.common.byte_ranges import copy_ranges
from iscsisync.common.columns import NEVER, Array, lookup
from iscsisync.common.errors import ParameterError
from iscsisync.common.files import STANDARD_OUTPUT, mode_for_copies
from iscsisync.common.results import HEADING, plain
from iscsisync.common.spans import Span, envelope
from iscsisync.common.text import count
from iscsisync.common.warnings import WarningMessage
from iscsisync.diagnosis.display_filter import DisplayFilter
from iscsisync.diagnosis.problems.judge import JudgedProblem
from iscsisync.diagnosis.warnings import warnings_or_refusal
from iscsisync.pipeline.capture_points import CapturePoints
from iscsisync.pipeline.inputs import Input
from iscsisync.workflows.cut.choice import PacketChoice
from iscsisync.workflows.cut.first_pass import FirstPass, FrameStore, Patches, Renumbered
from iscsisync.workflows.cut.layers import LayerDecoder, decode
from iscsisync.workflows.cut.redaction import Chosen, Redaction, signals

_AROUND_A_PROBLEM_NS = 2 * 10**9
_NOTABLE_SILENCE_NS = 10**8


@dataclass(frozen=True)
class Cut:
    output: str
    file_bytes: int | None  # None for a pipe or a device
    packets: int
    left_out_packets: int
    duration_s: float
    keeps_data: bool
    warnings: list[WarningMessage]
    doubtful_bytes: int  # of AHS, sense data, text or quoted headers, zeroed as possible disk data

    def to_dict(self) -> dict[str, Any]:
        return {**HEADING, **plain(self)}


@dataclass
class Cutter:
    output: Path
    problem: int | None = None  # from 1, as `analyze` lists them under the same filters
    keeps_data: bool = False

    def run(self, source: Input) -> Cut:
        as_pcap = is_pcap(self.output)
        with ExitStack() as stack:
            name = source.name
            mode = mode_for_copies(source.paths) if self.keeps_data else 0o666
            source = replace(source, paths=[_rereadable(p, stack) for p in source.paths])
            self._patches = stack.enter_context(FrameStore[Patches]())
            self._renumbered = stack.enter_context(FrameStore[Renumbered]())
            first_pass = FirstPass(
                source, None if self.keeps_data else self._patches, self._renumbered
            )
            first_pass.run()
            dissector, diagnosis = first_pass.dissector, first_pass.diagnoser.diagnosis()
            records = first_pass.diagnoser.records
            warnings = warnings_or_refusal(
                name, dissector, records, may_be_empty=bool(diagnosis.paths)
            )
            display_filter = DisplayFilter(source, dissector.reader)
            problems = display_filter.problems(diagnosis)
            choice = self._choice(first_pass, source, display_filter.span, problems)
            layout = Pcap(has_nanoseconds=dissector.clock.has_nanoseconds) if as_pcap else Pcapng()
            self._packets, self._times_ns = 0, (NEVER, 0)
            self._conflicts, self._packets_in_period = dissector.flows.counts.conflicts, 0
            dropped = dissector.reader.dropped_packets
            with compressed(self.output, mode) as file:
                write_all(file, self._buffers(source, dissector.reader.packets, choice, layout))
                if not self._packets:
                    raise ParameterError(
                        "no packet of iSCSI lies between --from and --to: widen them"
                    )
                until_ns = max((problem.case.spans[-1].until_ns for problem in problems), default=0)
                file.write(self._ending(min(until_ns, choice.span.until_ns), layout))
                if dropped and isinstance(layout, Pcapng):
                    file.write(layout.dropped(dropped, self._times_ns[1]))
        if dropped and as_pcap:
            message = "a pcap file cannot record the packets that were dropped: name it .pcapng"
            warnings.append(WarningMessage("drops-not-kept", message))
        if not self._packets_in_period:
            warnings.append(display_filter.empty_period())
        if dissector.capture_points.has_both_ends:
            message = "a file holds one view of a connection; to keep both, cut each capture alone"
            warnings.append(WarningMessage("one-view-kept", message))
        is_file = self.output != STANDARD_OUTPUT and self.output.is_file()
        return Cut(
            output=str(self.output),
            file_bytes=self.output.stat().st_size if is_file else None,
            packets=self._packets,
            left_out_packets=dissector.reader.packets - self._packets,
            duration_s=(self._times_ns[1] - self._times_ns[0]) / 10**9,
            keeps_data=self.keeps_data,
            warnings=warnings,
            doubtful_bytes=first_pass.safe.doubtful_bytes,
        )

    def _choice(
        self, first_pass: FirstPass, source: Input, span: Span, problems: list[JudgedProblem]
    ) -> PacketChoice:
        if self.problem is None:
            return PacketChoice(first_pass, source.selection, span, None)
        if self.problem > len(problems):
            found = count(len(problems), "problem")
            raise ParameterError(f"there is no problem {self.problem}: analyze finds {found}")
        case = problems[self.problem - 1].case
        since_ns, until_ns = envelope(case.spans)
        span = Span(since_ns - _AROUND_A_PROBLEM_NS, until_ns + _AROUND_A_PROBLEM_NS)
        hosts = {case.path.host, *problems[self.problem - 1].description.other_hosts}
        for connection in case.path.path_connections.values():
            hosts.update(connection.rivals)  # hosts that evict each other make one problem
        return PacketChoice(first_pass, source.selection, span, hosts)

    def _buffers(
        self, source: Input, packets: int, choice: PacketChoice, layout: FileFormat
    ) -> Iterator[Array]:
        reader = CaptureReader(source.paths, source.progress, CapturePoints().arrange)
        decoder = LayerDecoder()
        for batch in reader:
            frames = batch.frames[: max(0, packets - reader.packets + len(batch.frames))]
            if not len(frames):  # the file has grown since it was first read
                return
            batch = batch if len(frames) == len(batch.frames) else Batch(batch.buffer, frames)
            if (buffer := self._buffer(decoder, batch, choice, layout)) is not None:
                yield buffer

    def _buffer(
        self, decoder: LayerDecoder, batch: Batch, choice: PacketChoice, layout: FileFormat
    ) -> Array | None:
        decoded = decode(decoder, batch)
        frames, segments, rows = decoded.batch.frames, decoded.segments, decoded.rows
        first, last = frames.number[[0, -1]].tolist()
        number = self._numbers(segments.frame, first, last)
        kept = np.flatnonzero(choice.of(segments) & (number > 0)) if len(segments) else rows
        kept = kept[np.argsort(number[kept], kind="stable")]
        segments, rows = replace(segments, frame=number)[kept], rows[kept]
        chosen = Chosen.concat(
            [Chosen(rows, segments.frame, segments.payload_at), signals(decoded, choice)]
        )
        if not len(chosen):
            return None
        chosen = chosen.sorted_by(chosen.number)
        written = self._last = frames[chosen.row]
        self._packets += len(written)
        self._packets_in_period += int(choice.span.holds(written.time_ns).sum())
        self._times_ns = (
            min(self._times_ns[0], int(written.time_ns.min())),
            max(self._times_ns[1], int(written.time_ns.max())),
        )
        output, starts = layout.room(written)
        if self.keeps_data:
            copy_ranges(
                output, starts, decoded.batch.buffer, written.offset, written.captured_bytes
            )
            return output
        shift, is_written = np.zeros(len(frames), np.int64), np.zeros(len(frames), bool)
        shift[chosen.row], is_written[chosen.row] = starts - written.offset, True
        patches = list(self._patches.around(first, last))
        redaction = Redaction(decoded, output, shift, is_written, self._conflicts)
        redaction.write(chosen, segments, rows, patches)
        return output

    def _numbers(self, frames: Array, first: int, last: int) -> Array:
        """Return the number that the first pass gave each frame, or 0 if it left the frame out."""
        changed = Renumbered.concat(list(self._renumbered.around(first, last)))
        row = np.searchsorted(changed.frame, frames)
        return np.where(
            lookup(changed.frame, row, 0) == frames, lookup(changed.number, row, 0), frames
        )

    def _ending(self, until_ns: int, layout: FileFormat) -> bytes:
        """Return an empty frame at `until_ns`, so that an unended problem keeps its length."""
        if until_ns < self._times_ns[1] + _NOTABLE_SILENCE_NS:
            return b""
        last, nothing = self._last[-1:], np.zeros(1, np.int64)
        empty: Frames = replace(
            last, time_ns=nothing + until_ns, captured_bytes=nothing, wire_bytes=nothing
        )
        return layout.room(empty)[0].tobytes()


def _rereadable(path: str, stack: ExitStack) -> str:
    """Return a file's name, or the name of a private copy if it is a pipe."""
    if is_regular(path):
        return path
    copy = os.path.join(stack.enter_context(tempfile.TemporaryDirectory()), "piped")
    with open_file(path) as pipe, open(copy, "wb") as file:
        block = memoryview(bytearray(1 << 20))
        while size := interrupt.read_into(pipe, block):
            file.write(block[:size])
    return copy
