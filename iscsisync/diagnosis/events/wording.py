"""Give events their severity, and put them into words."""

from collections import defaultdict
from collections.abc import Iterable

from iscsisync.common.codes import Code, Severity
from iscsisync.common.events import Event, summed
from iscsisync.common.text import count
from iscsisync.common.units import lasting
from iscsisync.iscsi import header as h

_BRIEF_NS = 10**8  # a window that is closed for less is normal flow control
_WINDOWS = (Code.ZERO_WINDOW, Code.COMMAND_WINDOW_SHUT)
_DETAILS_SHOWN = 3


def severity_of(event: Event) -> Severity:
    """Return an event's own severity, before it has been judged."""
    kind = event.kind
    if kind.severity is not None:
        return kind.severity
    is_brief = kind.code in _WINDOWS and event.longest_ns < _BRIEF_NS
    return Severity.NOTE if is_brief else kind.code.severity


def details(event: Event) -> str:
    """Return the phrase that follows an event's count and noun."""
    time, sender = lasting(event.longest_ns), event.sender
    return event.code.phrase.format(
        actor="" if sender is None else h.SENDERS[sender],
        detail=event.kind.detail,
        time=f"up to {time}" if event.times > 1 else time,
    )


def in_words(event: Event) -> str:
    code, times, said = event.code, event.times, details(event)
    if not code.noun:
        return f"{said} ({times:,} times)" if times > 1 else said
    return ": ".join(filter(None, (count(times, code.noun, code.plural), said)))


def details_of(events: Iterable[Event]) -> str:
    """Return the commonest details of some events, each with how often it occurs."""
    alike = defaultdict(list)
    for event in events:
        alike[event.code, event.kind.detail, event.sender].append(event)
    phrases = []
    for group in sorted(map(summed, alike.values()), key=lambda event: -event.times):
        phrase = details(group)
        if phrase:
            is_counted = len(alike) > 1 and group.times > 1
            phrases.append(f"{phrase}, {group.times:,} times" if is_counted else phrase)
    if len(phrases) > _DETAILS_SHOWN:
        phrases[_DETAILS_SHOWN:] = ["and more"]
    return "; ".join(phrases)
