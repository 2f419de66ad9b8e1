"""Build the warnings about what is unusual or missing in a capture."""

from collections.abc import Iterator

from iscsisync.capture.decode.kinds import HARMLESS
from iscsisync.capture.merge import Origins
from iscsisync.common import limits, units
from iscsisync.common.codes import Code
from iscsisync.common.events import frames_of, total_times
from iscsisync.common.text import count, frame_list
from iscsisync.common.warnings import WarningMessage
from iscsisync.diagnosis.events.capture_quality import quality_warnings
from iscsisync.iscsi import crc
from iscsisync.pipeline.capture_summary import capture_summary, no_iscsi
from iscsisync.pipeline.dissector import Dissector
from iscsisync.pipeline.records import ConnectionRecord, StreamRecord

# The events that affect the figures, each with its consequence.
WARNING_EVENTS: dict[Code, str] = {
    Code.BAD_HEADER_DIGEST: "such a PDU is left unframed",
    Code.BAD_DATA_DIGEST: "that data cannot be trusted",
    Code.FRAMING_FAULT: "a length led to no header, so the PDU before may be wrong",
    Code.BAD_MARKER: "they disagree with the PDU lengths, so the lengths are used",
    Code.BAD_URGENT_POINTER: "they name no PDU start and are ignored",
    Code.RETRANSMISSION_CONFLICT: "the bytes differ from the first copy, which is used",
    Code.STRAY_SEGMENT: "their sequence numbers jump far ahead; they are left out",
    Code.SEQUENCE_JUMP: "the bytes skipped count as missing, modulo 4 GiB",
    Code.UNANNOUNCED_REUSE: "both directions jump, so what follows is taken for a new connection",
    Code.OPEN_HOLE: "never filled nor acknowledged, so what waited there is not counted",
    Code.HOLE_LIMIT: "the limit on what is held behind a hole was reached",
}
FAULTS = (
    Code.BAD_HEADER_DIGEST,
    Code.BAD_DATA_DIGEST,
    Code.FRAMING_FAULT,
    Code.BAD_MARKER,
    Code.BAD_URGENT_POINTER,
    "markers-not-sent",
    "markers-not-as-agreed",
    Code.RETRANSMISSION_CONFLICT,
)
PARTIAL = (
    "truncated-file",
    "damaged-file",
    "report-limit",
    "interrupted",
)  # the warnings that say that some input was not read


def warnings_of(dissector: Dissector, connections: list[ConnectionRecord]) -> list[WarningMessage]:
    streams = [stream for record in connections for stream in record.streams]
    warnings = [*dissector.reader.warnings, *_of_reading(dissector), *_of_bytes(streams)]
    if number := sum(len(record.streams) == 1 for record in connections):
        warnings.append(
            WarningMessage("one-direction", f"{count(number, 'connection')} with data one way only")
        )
    if any(record.login.too_long for record in connections):
        message = f"login text past {units.size(limits.LOGIN_TEXT_BYTES)} is ignored"
        warnings.append(WarningMessage("login-text-limit", message))
    if not crc.IS_COMPILED and any(
        stream.header_digest or stream.data_digest for stream in streams
    ):
        message = (
            "digests are checked slowly here; install a build of google-crc32c with its C part"
        )
        warnings.append(WarningMessage("slow-digests", message))
    warnings += quality_warnings(dissector, connections)
    return [*warnings, *_of_events(connections, dissector.reader.origins)]


def warnings_or_refusal(
    name: str,
    dissector: Dissector,
    connections: list[ConnectionRecord],
    *,
    may_be_empty: bool = False,
) -> list[WarningMessage]:
    """Return the warnings, or raise an error that carries them if there is no iSCSI."""
    warnings = warnings_of(dissector, connections)
    if not (connections or may_be_empty):
        raise no_iscsi(name, capture_summary(dissector), warnings)
    return warnings


def _of_events(connections: list[ConnectionRecord], origins: Origins) -> Iterator[WarningMessage]:
    odd = [
        event for record in connections for event in record.events if event.code in WARNING_EVENTS
    ]
    for code, consequence in WARNING_EVENTS.items():
        if own := [event for event in odd if event.code is code]:
            where, number = (
                frame_list(origins.all_shown(frames_of(own)), 5),
                count(total_times(own), code.noun),
            )
            what = f"{number} ({where})" if where else number
            yield WarningMessage(code.value, f"{what}: {consequence}")


def arrival_warnings(connections: list[ConnectionRecord]) -> Iterator[WarningMessage]:
    """Yield the warnings for results that rest on the capture's own arrivals."""
    inferring = [
        s for record in connections for s in record.streams if s.counters.inferred_segments
    ]
    if segments := sum(s.counters.inferred_segments for s in inferring if s.counters.acked):
        yield WarningMessage(
            "arrivals-inferred",
            f"{count(segments, 'segment')} got lost or delayed after passing the capture point; "
            "the receiver's arrivals are inferred from its ACKs",
        )
    if segments := sum(s.counters.inferred_segments for s in inferring if not s.counters.acked):
        yield WarningMessage(
            "arrivals-assumed",
            f"{count(segments, 'segment')} sent again with no ACKs in the capture; "
            "arrivals are inferred by assuming that only the last copy got through",
        )


def _of_reading(dissector: Dissector) -> Iterator[WarningMessage]:
    left, counts = dissector.unreported, dissector.flows.counts
    yield from dissector.capture_points.warnings()
    for protocol, number in left.other_protocols.items():
        yield WarningMessage(
            "other-protocol", f"{count(number, 'connection')} of {protocol}, which is not read"
        )
    skipped = [
        f"{n:,} {kind}" for kind, n in dissector.decoder.skipped().items() if kind not in HARMLESS
    ]
    if skipped:
        yield WarningMessage(
            "packets-skipped", f"skipped packets that may hold iSCSI: {', '.join(skipped[:8])}"
        )
    if left.unrecognised:
        hint = (
            "; the snap length is too short, capture whole packets"
            if left.unrecognised_snapped
            else ""
        )
        yield WarningMessage(
            "unrecognised-connection",
            f"no PDU found on {count(left.unrecognised, 'connection')} where iSCSI was expected, "
            f"such as between {left.unrecognised_example}{hint}",
        )
    if left.doubtful_ports:
        port = min(left.doubtful_ports)
        yield WarningMessage(
            "doubtful-port",
            f"parts of the traffic on port {port} look like iSCSI; if it is, give --port {port}",
        )
    if counts.evicted:
        yield WarningMessage(
            "connection-limit",
            f"over {limits.CONNECTIONS:,} connections at once: {counts.evicted:,} were ended early",
        )
    if counts.skipped:
        yield WarningMessage(
            "report-limit",
            f"over {limits.REPORTED_CONNECTIONS:,} connections: the result is partial, "
            f"without {counts.skipped:,} later ones; narrow it with --host",
        )
    if counts.handshakes_forgotten:
        yield WarningMessage(
            "handshake-limit",
            f"over {limits.IDLE_FLOWS:,} SYNs with no data: "
            f"{counts.handshakes_forgotten:,} were forgotten",
        )
    if dissector.forced:
        yield WarningMessage(
            "settled-early",
            "a memory limit was reached, and some bytes were scored early; figures may be low",
        )


def _of_bytes(streams: list[StreamRecord]) -> Iterator[WarningMessage]:
    total = sum(s.size.bytes for s in streams)
    present = sum(s.counts.present_bytes for s in streams)
    unframed = present - sum(s.counts.framed_bytes for s in streams)

    def part(byte_count: int) -> str:
        return f"{units.size(byte_count)} ({units.percent(byte_count / total)})"

    if left_out := sum(s.left_out_bytes for s in streams):
        yield WarningMessage(
            "period-left-out",
            f"the capture skips {units.size(left_out)} right after the login, as a file from "
            "`cut` does; the figures are for the rest",
        )
    lost = sum(s.lost_bytes for s in streams)
    if lost:
        yield WarningMessage(
            "never-delivered",
            f"{part(lost)} were sent, but the network never delivered them; they count as missing",
        )
    if total > present + lost:
        gaps = count(max(1, sum(s.gaps for s in streams if not s.lost_bytes)), "gap")
        yield WarningMessage(
            "capture-loss",
            f"{part(total - present - lost)} are missing from the capture, in {gaps}; "
            "no scheme is charged for them",
        )
    if unframed:
        yield WarningMessage(
            "unframed-bytes", f"{part(unframed)} belong to no known PDU and are not scored"
        )
    if any(s.counters.snapped_bytes for s in streams):
        needed = max(s.counters.largest_segment for s in streams) + 128
        effect = (
            f"{part(unframed)} could not be framed" if unframed else "every header was still there"
        )
        yield WarningMessage(
            "snap-length",
            f"the snap length cut packets short and {effect}; "
            "a header may lie anywhere in a packet, "
            f"so capture with a snap length of {needed} or more (tcpdump -s 0)",
        )
    if number := sum(s.counts.unchecked_digests for s in streams):
        yield WarningMessage(
            "digests-unchecked",
            f"the digests of {count(number, 'PDU')} cover bytes that the capture lacks",
        )
    if number := sum(s.counters.duplicate_segments for s in streams):
        yield WarningMessage(
            "capture-duplicates",
            f"{count(number, 'data packet')} recorded more than once; the duplicates are ignored",
        )
    if number := sum(s.late_data_bytes for s in streams):
        yield WarningMessage(
            "late-data",
            f"{units.size(number)} came after their hole was given up on, or lie before "
            "the SYN, and were not framed",
        )
    if number := sum(s.markers_not_sent for s in streams):
        yield WarningMessage(
            "markers-not-sent", f"markers were agreed but not sent on {count(number, 'stream')}"
        )
    if number := sum(s.markers_not_as_agreed for s in streams):
        yield WarningMessage(
            "markers-not-as-agreed",
            f"the markers on {count(number, 'stream')} differ from what the login agreed; "
            "the markers on the wire are used",
        )
