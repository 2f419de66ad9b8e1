"""The comparison of schemes on a capture, as both the text and the HTML report give it."""

from collections.abc import Sequence
from typing import NamedTuple

from iscsisync.common import units
from iscsisync.common.text import count, printable, shell_words
from iscsisync.output.schemes import comparison_rows, conclusion, overhead_share
from iscsisync.placement.header_loss import HEADER_LOSS_SCHEMES
from iscsisync.placement.schemes import AS_SENT
from iscsisync.workflows.analyze.result import Analysis

_MOST_ARGUMENTS = 8  # a suggested command with more is shortened


class SchemeSection(NamedTuple):
    opening: str
    rows: list[Sequence[str]]  # each starts with a scheme's name
    headers: list[str]
    conclusion: str
    command: str  # what to run next; the conclusion leads up to it


def scheme_section(analysis: Analysis, arguments: Sequence[str]) -> SchemeSection:
    """Compare the schemes on the capture's losses, or with none on the cost of one lost header."""
    capture = shell_words(arguments) if len(arguments) <= _MOST_ARGUMENTS else "CAPTURE..."
    totals, worst = analysis.totals, analysis.worst_episode
    unscored, doubt = totals.missing_bytes + totals.unframed_bytes, ""
    if 10 * unscored > totals.bytes:
        share = units.percent(1 - unscored / totals.bytes)
        doubt = f" Only {share} of the bytes could be scored, so more may have been buffered."
    if worst is None:
        opening, rows = _one_lost_header(analysis)
        return SchemeSection(
            f"No segment arrived out of order, so no scheme buffered anything.{doubt}{opening}",
            rows,
            ["scheme", "mean buffered", "most", "overhead"],
            "Rarer loss needs more memory, so simulate several rates:",
            printable(f"iscsisync simulate {capture} --drop-rate 0.01%,0.1%,1%"),
        )
    episodes, said = analysis.episodes, conclusion(totals.schemes)
    if "urgent" in totals.schemes and AS_SENT not in totals.schemes:
        said += " Real TCP sends fewer urgent pointers."
    return SchemeSection(
        f"{episodes.with_late_header:,} of {count(episodes.count, 'loss episode')} hit a PDU "
        "header. Behind a hole, a byte is placed directly if its PDU is known, and is buffered "
        f"if not.{doubt}",
        *comparison_rows(totals.schemes),
        f"{said} The worst episode is in frames {worst.frame} to {worst.end_frame}:",
        printable(f"iscsisync losses {capture} --episode {worst.episode}"),
    )


def _one_lost_header(analysis: Analysis) -> tuple[str, list[Sequence[str]]]:
    """Return a sentence and rows on the cost of one lost header in the busiest direction."""
    sender = max(
        ("target", "initiator"),
        key=lambda end: sum(stream.bytes for stream in analysis.streams if stream.sender == end),
    )
    streams = [stream for stream in analysis.streams if stream.sender == sender]
    known = [stream.header_loss for stream in streams if stream.header_loss]
    if not known:
        return " The capture shows too little to say what a lost header would cost.", []
    segments = sum(own.segments for own in known)
    with_header = sum(own.header_segments for own in known)
    rows: list[Sequence[str]] = []
    for name, figures in analysis.totals.schemes.items():
        if name in HEADER_LOSS_SCHEMES:
            mean = sum(own.schemes[name].mean_bytes * own.header_segments for own in known)
            most = max(own.schemes[name].max_bytes for own in known)
            rows.append(
                (name, units.size(mean / with_header), units.size(most), overhead_share(figures))
            )
        elif name in ("in-order", "length-only"):
            rows.append((name, "all until resent", "no bound", "0%"))
    return (
        f" {with_header:,} of {count(segments, 'segment')} from the {sender} "
        f"({with_header / segments:.0%}) hold a PDU header. Losing one of them would cost:",
        rows,
    )
