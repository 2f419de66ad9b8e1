"""The first cause that applies, with its evidence and what to check next."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from iscsisync.base import units
from iscsisync.base.events import FRAMES_KEPT, Severity
from iscsisync.base.text import frame_list
from iscsisync.diagnosis.findings import Finding, Incident, findings_of

# cause -> the codes that show it, what to call it, and what to check
_FAULTS = {
    "login": (
        ("failed-login", "login-unanswered", "unreachable-portal"),
        "No session came up",
        "",
    ),
    "mtu": (
        ("mtu-black-hole",),
        "The path has an MTU black hole",
        "the MTU of every hop, with a full-size ping that may not be fragmented",
    ),
    "corruption": (
        ("bad-header-digest", "bad-data-digest", "digest-error-reported"),
        "Data was corrupted",
        "the cards, their offloads and the devices between the sender and the capture point",
    ),
    "outage": (("outage",), "There was an outage", "the links' and switches' logs for that time"),
    "errors": (
        ("check-condition", "bad-status", "reject"),
        "The target failed commands",
        "the array's log; `commands --failed` lists them",
    ),
}
_LOGIN_ADVICE = {
    "failed-login": "the target's access list, the CHAP secrets and its log",
    "login-unanswered": "that the target's service is running, and its log",
    "unreachable-portal": "the address, the route, any firewall, and that the target listens",
}
_PARTS = {
    "loss": ("waiting for lost segments", "the switches' and cards' drop counters"),
    "path": ("on the path", "the distance and the link's rate"),
    "array": ("in the array", "its load and its disks"),
    "host": ("in the initiator's host", "its load, its TCP window and its delayed ACKs"),
    "unknown": ("where the capture cannot tell", "again with the login and all ACKs captured"),
}


@dataclass(frozen=True)
class Verdict:
    cause: str
    message: str
    frames: list[int]


class Evidence(NamedTuple):
    incidents: list[Incident]
    findings: list[Finding]
    has_session: bool
    time_shares: Mapping[str, float]
    worst: Mapping[str, tuple[int, int]]  # by part: the most that one command waited; its frame


def verdict_of(evidence: Evidence) -> Verdict:
    errors = [one for one in evidence.incidents if one.severity is Severity.ERROR]
    for cause, (codes, name, advice) in _FAULTS.items():
        found = findings_of(one for one in errors if one.code in codes)
        if found and not (cause == "login" and evidence.has_session):
            finding = max(found, key=lambda one: one.count)
            # The name says what kind of event it is; a lone one needs only its details.
            said = (
                finding.message.partition(": ")[2]
                if cause in ("mtu", "outage") and finding.count == 1
                else finding.message
            )
            message = f"{name}: {said}. Check {advice or _LOGIN_ADVICE[finding.code]}."
            frames = sorted({frame for one in found for frame in one.frames})[:FRAMES_KEPT]
            return Verdict(cause, message, frames)
    return _by_time(evidence)


def _by_time(evidence: Evidence) -> Verdict:
    gravest = next((one for one in evidence.findings if one.severity != "note"), None)
    opening = "No fault was found."
    if gravest:
        lead = "Something is wrong" if gravest.severity == "error" else "No error, but"
        opening = f"{lead}{':' * (gravest.severity == 'error')} {gravest.message}."
    frames = gravest.frames if gravest else []
    shares = evidence.time_shares
    if not any(shares.values()):
        return Verdict("unknown", f"{opening} No command shows where the time goes.", frames)

    cause = max(shares, key=shares.__getitem__)
    (where, advice), (waited_ns, frame) = _PARTS[cause], evidence.worst[cause]
    message = (
        f"{opening} {shares[cause]:.0%} of the commands' time is spent {where}, up to "
        f"{units.duration(waited_ns / 10**9)} ({frame_list([frame])}). "
        f"{'Check' if gravest else 'If that is too slow, check'} {advice}."
    )
    return Verdict(cause, message, sorted({frame, *frames[: FRAMES_KEPT - 1]}))
