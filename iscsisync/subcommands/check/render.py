"""`check` as text, CSV and JUnit XML."""

from collections import Counter
from collections.abc import Callable
from xml.etree import ElementTree

from iscsisync.base import units
from iscsisync.base.text import count, printable
from iscsisync.report.formats import records_csv, table
from iscsisync.subcommands.check.comparison import Change
from iscsisync.subcommands.check.gate import Check, TraceResult

_SHOW: dict[str, Callable[[float], str]] = {
    "share": units.percent,
    "bytes": units.size,
    "count": "{:,}".format,
}
_SUMMARY = {
    "pass": "passed",
    "updated": "updated",
    "regression": "regressed",
    "no-iscsi": "without iSCSI",
    "error": "not checked",
}


def check_text(check: Check) -> str:
    parts = [
        f"{printable(v.trace)}: {_SUMMARY[v.status]}"
        + (f"\n{_changes_table(v)}\n" if v.changes else "")
        for v in check.traces
    ]
    tally = Counter(result.status for result in check.traces)
    summary = ", ".join(
        f"{tally[status]:,} {words}" for status, words in _SUMMARY.items() if tally[status]
    )
    return "\n".join([*parts, f"{count(len(check.traces), 'trace')}: {summary}"]) + "\n"


def _changes_table(result: TraceResult) -> str:
    rows = [
        (
            printable(c.figure),
            _SHOW[c.unit](c.expected),
            _SHOW[c.unit](c.actual),
            _amount(c),
            c.verdict,
        )
        for c in result.changes
    ]
    return table(rows, ("figure", "expected", "now", "change", ""), "lrrrl")


def _amount(change: Change) -> str:
    if change.unit == "count":
        return f"{change.actual - change.expected:+,}"
    return f"{100 * (change.actual / change.expected - 1):+.1f}%" if change.expected else "new"


def check_csv(check: Check) -> str:
    """A row for each figure that moved, and one for each trace in which none did."""
    blank = dict.fromkeys(Change.__dataclass_fields__)
    records = [
        {"trace": result.trace, "status": result.status, **change, "message": result.message}
        for result in check.traces
        for change in [vars(change) for change in result.changes] or [blank]
    ]
    return records_csv(records, ("trace", "status", *blank, "message"))


def check_junit(check: Check) -> bytes:
    failures = sum(result.status == "regression" for result in check.traces)
    errors = sum(result.message is not None for result in check.traces)
    totals = {"tests": str(len(check.traces)), "failures": str(failures), "errors": str(errors)}
    root = ElementTree.Element("testsuites", totals)
    suite = ElementTree.SubElement(root, "testsuite", {"name": "iscsisync check", **totals})
    for result in check.traces:
        case = ElementTree.SubElement(
            suite, "testcase", classname="iscsisync.check", name=printable(result.trace)
        )
        if result.message is not None:
            ElementTree.SubElement(case, "error", message=printable(result.message))
        elif result.status == "regression":
            moved = ", ".join(printable(change.figure) for change in result.changes if change.fails)
            ElementTree.SubElement(
                case, "failure", message=f"regressed: {moved}"
            ).text = _changes_table(result)
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, "utf-8", xml_declaration=True)) + b"\n"
