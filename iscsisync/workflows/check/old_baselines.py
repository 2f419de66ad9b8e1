"""Allowances for old baselines: what each version of the rules could and could not detect.

List a new code under a new number in `_BROUGHT`. List a code that is now found in more captures
under a new number in `_WIDENED`.
"""

from iscsisync.common.codes import Code
from iscsisync.workflows.check.baseline import MODEL, BaselineEntry, Health, Observed

_BROUGHT = {
    1: """
        unreachable-portal failed-login login-unanswered mtu-black-hole outage bad-header-digest
        bad-data-digest digest-error-reported framing-fault check-condition bad-status reject
        unanswered-command interrupted-command abort-refused unanswered-ping
    """,
    2: "login-abandoned empty-discovery no-luns persistent-refusal lock-contention short-transfer",
    3: """
        login-loop another-volume cmd-sn-outside-window shared-name dead-portal no-disks bad-digest
        failed-commands broken-protocol lost-segments slow-disk array-stop host-stop downtime
    """,
    4: """
        array-stalls host-stalls array-slowed host-slowed path-slowed full-listener
        discarded-segments login-breaks-rule array-breaks-rule host-breaks-rule
    """,
}
_WIDENED = {
    2: _BROUGHT[1],
    3: "outage mtu-black-hole check-condition bad-status persistent-refusal no-luns short-transfer",
    4: "slow-disk lost-segments array-stop broken-protocol",
}

RULES = max(*_BROUGHT, *_WIDENED)
BROUGHT_BY = {code: rules for rules, codes in _BROUGHT.items() for code in codes.split()}
_WIDENED_BY = {code: rules for rules, codes in _WIDENED.items() for code in codes.split()}


def could_find(rules: int, code: str, *, is_same_trace: bool) -> bool:
    """Return whether a baseline made by these rules would have recorded a code, if it applied.

    For the very capture that the baseline was made from, a code that has since been widened would
    not.
    """
    if is_same_trace and _WIDENED_BY.get(code, 0) > rules:
        return False
    return BROUGHT_BY.get(code, 1) <= rules


def is_outdated(entry: BaselineEntry) -> bool:
    """Return whether a baseline's entry lacks something that this release would compare."""
    is_current = entry.parameters.model == MODEL and (entry.observed.rules or 1) >= RULES
    return not (is_current and entry.health)


def is_same_trace(old: Observed, old_health: Health | None, new: Observed, health: Health) -> bool:
    """Return whether a baseline was made from this very file. The oldest did not record that."""
    if old_health:
        return old_health.recording == health.recording
    return (old.bytes, old.missing_bytes, old.opcodes) == (
        new.bytes,
        new.missing_bytes,
        new.opcodes,
    )


def was_misread(old: Observed, new: Observed) -> bool:
    """Return whether an early release's figures for this same capture differ by its known faults.

    Rules 1 left more bytes unframed, and rules 1 and 2 missed some of what an outage lost.
    """
    if (old.bytes, old.missing_bytes) != (new.bytes, new.missing_bytes):
        return False
    is_framed_anew = old.unframed_bytes > new.unframed_bytes or (old.unframed_bytes and old.faults)
    has_outage = all(side.errors is None or Code.OUTAGE in side.errors for side in (old, new))
    return bool(is_framed_anew and not old.rules) or (has_outage and old.opcodes == new.opcodes)


def was_overcounted(old: Observed, new: Observed, timeouts: int) -> bool:
    """Return whether an early release counted the bytes lost in a timeout as buffered."""
    before, now = old.schemes.get("in-order"), new.schemes.get("in-order")
    return bool(timeouts and before and now and now.buffered_bytes < before.buffered_bytes)
