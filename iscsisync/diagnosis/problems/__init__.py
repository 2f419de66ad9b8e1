"""Every kind of problem, and the list of a capture's problems in the verdict's order."""

from dataclasses import dataclass
from typing import NamedTuple

from iscsisync.base.codes import Code
from iscsisync.base.text import frame_list
from iscsisync.diagnosis.findings import details_of
from iscsisync.diagnosis.paths import PathRecord
from iscsisync.diagnosis.problems import ends, errors, login, network
from iscsisync.diagnosis.problems.fault import Extent, Fault, Finder

# The gravest come first. Among the last three, the problem that cost most time does.
_RANKS = {"login": 0, "mtu": 1, "corruption": 2, "outage": 3, "errors": 4}
_RANKS |= dict.fromkeys(("loss", "array", "host"), len(_RANKS))
_A_MOMENT_NS = 10**7


class ProblemKind(NamedTuple):
    code: str
    cause: str
    find: Finder


# A cause comes before what can follow from it, since each takes the incidents that it tells of.
KINDS = (
    ProblemKind("shared-name", "login", login.shared_name),
    ProblemKind("mtu-black-hole", "mtu", network.mtu_black_hole),
    ProblemKind("bad-digest", "corruption", network.bad_digest),
    ProblemKind("outage", "outage", network.outage),
    ProblemKind("dead-portal", "login", login.dead_portal),
    ProblemKind("failed-login", "login", login.failed_login),
    ProblemKind("no-disks", "login", login.no_disks),
    ProblemKind("failed-commands", "errors", errors.failed_commands),
    ProblemKind("persistent-refusal", "errors", errors.persistent_refusal),
    ProblemKind("lock-contention", "errors", errors.lock_contention),
    ProblemKind("short-transfer", "errors", errors.short_transfer),
    ProblemKind("lost-segments", "loss", network.lost_segments),
    ProblemKind("slow-disk", "array", ends.slow_disk),
    ProblemKind("array-stop", "array", ends.array_stop),
    ProblemKind("host-stop", "host", ends.host_stop),
    ProblemKind("broken-protocol", "errors", errors.broken_protocol),
)


@dataclass(frozen=True)
class Problem:
    """One fault in one place. Field names are the JSON keys of docs/json.md."""

    cause: str
    code: str
    initiator: str
    target: str
    lun: int | None
    message: str
    advice: str
    frames: list[int]
    time: float
    duration_s: float


def problems_of(paths: list[PathRecord], start_ns: int) -> list[Problem]:
    """Return the problems of all paths, the verdict's first. The capture begins at `start_ns`."""
    found = [
        (kind, path, fault) for path in paths for kind in KINDS for fault in kind.find(path, paths)
    ]
    found.sort(key=lambda one: (_RANKS[one[0].cause], -one[2].cost, one[2].extent.since_ns))
    return [_problem(kind, path, fault, start_ns) for kind, path, fault in found]


def _problem(kind: ProblemKind, path: PathRecord, fault: Fault, start_ns: int) -> Problem:
    since_ns, until_ns, frames = fault.extent
    sentences = [f"{fault.what} ({_when(fault.extent, start_ns)}).", *fault.more]
    # What the network itself said at the time is named before anybody is blamed.
    for code, opening in ((Code.ICMP_ERROR, "ICMP said"), (Code.FLOW_CONTROL, "Meanwhile")):
        signals = path.find(code, since_ns=since_ns, until_ns=until_ns + _A_MOMENT_NS)
        if signals:
            sentences.insert(1, f"{opening} {details_of(signals)}.")
    return Problem(
        cause=kind.cause,
        code=kind.code,
        initiator=path.host_name,
        target=str(path.portal),
        lun=fault.lun,
        message=" ".join(sentences),
        advice=f"Check {fault.check}.",
        frames=frames,
        time=since_ns / 10**9,
        duration_s=(until_ns - since_ns) / 10**9,
    )


def _when(extent: Extent, start_ns: int) -> str:
    """Return the seconds into the capture, as `--from` takes them, and the first frames."""
    since, until = (
        f"{(time_ns - start_ns) / 10**9:.2f}" for time_ns in (extent.since_ns, extent.until_ns)
    )
    span = f"at {since} s" if since == until else f"from {since} to {until} s"
    return ", ".join(filter(None, (span, frame_list(extent.frames, 2))))
