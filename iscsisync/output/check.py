"""`check` as text, CSV and JUnit XML."""

from collections import Counter
from xml.etree import ElementTree

from iscsisync.common.text import count, printable
from iscsisync.output.formats import paragraph, records_csv, table
from iscsisync.workflows.check.changes import SHOW, Change
from iscsisync.workflows.check.gate import Check, TraceResult

_SUMMARY = {
    "pass": "passed",
    "updated": "updated",
    "regression": "regressed",
    "no-iscsi": "without iSCSI",
    "error": "not checked",
}


def check_text(check: Check) -> str:
    """Return one line per capture, with the figures that changed. Regressions come first."""
    parts = []
    for result in sorted(check.traces, key=lambda result: result.status != "regression"):
        reason = f": {printable(result.reason)}" if result.reason else ""
        parts.append(f"{printable(result.trace)}: {_SUMMARY[result.status]}{reason}")
        if result.changes or result.notes:
            parts.append(_details(result) + "\n")
    tally = Counter(result.status for result in check.traces)
    summary = ", ".join(
        f"{tally[status]:,} {words}" for status, words in _SUMMARY.items() if tally[status]
    )
    return "\n".join([*parts, f"{count(len(check.traces), 'trace')}: {summary}"]) + "\n"


def _details(result: TraceResult) -> str:
    notes = [paragraph(printable(note)) for note in result.notes]
    return "\n".join([*notes, _changes_table(result)] if result.changes else notes)


def _changes_table(result: TraceResult) -> str:
    rows = [
        (
            printable(c.figure),
            SHOW[c.unit](c.expected),
            SHOW[c.unit](c.actual),
            _amount(c),
            c.verdict,
        )
        for c in result.changes
    ]
    return table(rows, ("figure", "expected", "now", "change", ""), "lrrrl")


def _amount(change: Change) -> str:
    if change.unit == "count":
        return f"{change.actual - change.expected:+,}"
    if not change.expected:
        return "new"
    ratio = change.actual / change.expected
    return f"{100 * (ratio - 1):+.1f}%" if ratio < 3 else f"{ratio:,.1f}x"


def check_csv(check: Check) -> str:
    """Return CSV with one row per changed figure, and one per capture with no change."""
    blank = dict.fromkeys(Change.__dataclass_fields__)
    records = [
        {
            "trace": result.trace,
            "status": result.status,
            **change,
            "message": result.message,
            "reason": result.reason,
            "notes": " ".join(result.notes),
        }
        for result in check.traces
        for change in [vars(change) for change in result.changes] or [blank]
    ]
    return records_csv(records, ("trace", "status", *blank, "message", "reason", "notes"))


def check_junit(check: Check) -> bytes:
    failures = sum(result.status == "regression" for result in check.traces)
    errors = sum(result.message is not None for result in check.traces)
    skipped = sorted({*check.gone} - {result.trace for result in check.traces})
    counts = {"tests": len(check.traces) + len(skipped), "failures": failures, "errors": errors}
    totals = {name: str(number) for name, number in counts.items()}
    totals["time"] = f"{sum(check.seconds.values()):.3f}"
    root = ElementTree.Element("testsuites", totals)
    suite = ElementTree.SubElement(
        root, "testsuite", {"name": "iscsisync check", **totals}, skipped=str(len(skipped))
    )

    def case_of(trace: str) -> ElementTree.Element:
        return ElementTree.SubElement(
            suite,
            "testcase",
            classname="iscsisync.check",
            name=printable(trace),
            time=f"{check.seconds.get(trace, 0):.3f}",
        )

    for result in check.traces:
        case = case_of(result.trace)
        if result.message is not None:
            message = printable(result.message)
            ElementTree.SubElement(case, "error", message=message).text = message
        elif result.reason is not None:
            message = f"regressed: {printable(result.reason)}"
            ElementTree.SubElement(
                case, "failure", message=message
            ).text = f"{message}\n{_details(result)}"
    for trace in skipped:
        message = "the trace is in the baseline, but no longer in its folder"
        ElementTree.SubElement(case_of(trace), "skipped", message=message)
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, "utf-8", xml_declaration=True)) + b"\n"
