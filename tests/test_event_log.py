"""The log of events."""

from hypothesis import given
from hypothesis import strategies as st

from iscsisync.base.events import EventLog, Kind, Moment
from iscsisync.base.period import Period


@given(st.lists(st.lists(st.integers(0, 12), min_size=1, max_size=30), max_size=4))
def test_adding_several_at_once_is_adding_each(batches_of_steps):
    period, kind = Period(first_ns=10 * 10**9, last_ns=200 * 10**9), Kind("orphan-answers")
    at_once, one_by_one, frame, time_ns = EventLog(period), EventLog(period), 0, 0
    for steps in batches_of_steps:
        moments = [
            Moment(frame := frame + 1, time_ns := time_ns + step**3 * 10**8 // 4) for step in steps
        ]
        at_once.add_each(kind, *map(list, zip(*moments, strict=True)))
        for at in moments:
            one_by_one.add(kind, at)
    assert repr([*at_once]) == repr([*one_by_one])
