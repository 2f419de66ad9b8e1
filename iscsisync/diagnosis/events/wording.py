"""The words and the severity of each kind of occurrence."""

from collections import defaultdict
from collections.abc import Iterable

from iscsisync.common.codes import Code, Severity
from iscsisync.common.events import Occurrence, summed
from iscsisync.common.text import count
from iscsisync.common.units import lasting
from iscsisync.iscsi import header as h

_BRIEF_NS = 10**8  # a window that is shut for less is just flow control
_WINDOWS = (Code.ZERO_WINDOW, Code.COMMAND_WINDOW_SHUT)
_DETAILS_SHOWN = 3


def severity_of(occurrence: Occurrence) -> Severity:
    """Return how grave an occurrence is by itself, before it has been judged."""
    kind = occurrence.kind
    if kind.severity is not None:
        return kind.severity
    is_brief = kind.code in _WINDOWS and occurrence.longest_ns < _BRIEF_NS
    return Severity.NOTE if is_brief else kind.code.severity


def details(occurrence: Occurrence) -> str:
    """Return what is said of an occurrence after its number and its noun."""
    time, sender = lasting(occurrence.longest_ns), occurrence.sender
    return occurrence.code.phrase.format(
        actor="" if sender is None else h.SENDERS[sender],
        detail=occurrence.kind.detail,
        time=f"up to {time}" if occurrence.times > 1 else time,
    )


def in_words(occurrence: Occurrence) -> str:
    code, times, said = occurrence.code, occurrence.times, details(occurrence)
    if not code.noun:
        return f"{said} ({times:,} times)" if times > 1 else said
    return ": ".join(filter(None, (count(times, code.noun, code.plural), said)))


def details_of(occurrences: Iterable[Occurrence]) -> str:
    """Return the commonest details of some occurrences, each with how often it occurs."""
    alike = defaultdict(list)
    for one in occurrences:
        alike[one.code, one.kind.detail, one.sender].append(one)
    phrases = []
    for group in sorted(map(summed, alike.values()), key=lambda one: -one.times):
        phrase = details(group)
        if phrase:
            is_counted = len(alike) > 1 and group.times > 1
            phrases.append(f"{phrase}, {group.times:,} times" if is_counted else phrase)
    if len(phrases) > _DETAILS_SHOWN:
        phrases[_DETAILS_SHOWN:] = ["and more"]
    return "; ".join(phrases)
