"""Which release could find what, so that an old baseline misses only what it could not have known.

A new code goes under a new number. So does, in `_WIDENED`, one that is now found in more traces.
"""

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
}
_WIDENED = {
    2: _BROUGHT[1],
    3: "outage mtu-black-hole check-condition bad-status persistent-refusal no-luns short-transfer",
}
RULES = max(*_BROUGHT, *_WIDENED)
BROUGHT_BY = {code: rules for rules, codes in _BROUGHT.items() for code in codes.split()}
_WIDENED_BY = {code: rules for rules, codes in _WIDENED.items() for code in codes.split()}


def could_find(rules: int, code: str, *, is_same_trace: bool) -> bool:
    """Return whether a baseline made by these rules says anything by lacking a code.

    On the very trace that it was made from, a code that has since been widened says nothing either.
    """
    if is_same_trace and _WIDENED_BY.get(code, 0) > rules:
        return False
    return BROUGHT_BY.get(code, 1) <= rules
