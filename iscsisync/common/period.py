"""The part of a capture's time that the user asked about: `--from` and `--to`."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta, tzinfo

from iscsisync.common import units
from iscsisync.common.errors import ParameterError
from iscsisync.common.spans import Span

Bound = float | time | datetime | None  # seconds into the capture, a time of day, or a full date
_ENDLESS = 1 << 62


def parse_bound(text: str) -> Bound:
    """Parse `--from` or `--to`. A clock time with no offset is in the period's zone."""
    try:
        if ":" not in text and not re.match(r"\s*\d{4}-", text):
            seconds = units.parse_seconds(text)
            if 0 <= seconds < 4e9:
                return seconds
        elif re.match(r"\s*\d{4}-", text):
            moment = datetime.fromisoformat(text.strip().upper())
            moment.astimezone()  # this raises for a year that the system cannot handle
            return moment
        else:
            return time.fromisoformat(re.sub(r"^(\d):", r"0\1:", text.strip().upper()))
    except (ValueError, OverflowError, OSError):
        pass
    raise ParameterError(
        f"{text!r} is not a time: give seconds into the capture like 12.5, "
        "or a clock time like 14:03:05 or 2026-03-01T14:03:05"
    )


@dataclass(frozen=True)
class Period:
    since: Bound = None
    until: Bound = None
    zone: tzinfo | None = None  # for clock times; None is local time, as in Wireshark

    @property
    def is_narrowed(self) -> bool:
        return self.since is not None or self.until is not None

    def span(self, start_ns: int) -> Span:
        """Return the period as absolute times, for a capture that starts at `start_ns`."""
        span = Span(
            -_ENDLESS if self.since is None else _resolved(self.since, start_ns, self.zone),
            _ENDLESS if self.until is None else _resolved(self.until, start_ns, self.zone),
        )
        if span.length_ns < 0:
            raise ParameterError("--from lies after --to: swap them")
        return span


def _resolved(bound: float | time | datetime, start_ns: int, zone: tzinfo | None) -> int:
    if isinstance(bound, time | datetime) and bound.tzinfo is None:
        bound = bound.replace(tzinfo=zone)
    if isinstance(bound, time):
        start = datetime.fromtimestamp(start_ns // 10**9, bound.tzinfo)
        bound = datetime.combine(start.date(), bound)
        # A time of day that is over 12 hours before the capture's start means the next day.
        bound += timedelta(days=start - bound > timedelta(hours=12))
    if isinstance(bound, datetime):
        return max(-_ENDLESS, min(round(bound.timestamp() * 10**6) * 1000, _ENDLESS))
    since_1970 = bound >= 10**9  # the `time` column of the listings has such values
    return round(bound * 10**6) * 1000 if since_1970 else start_ns + round(bound * 10**9)


def clock(time_ns: int, zone: tzinfo | None) -> datetime:
    """Return the date and time in the given zone, or in the local zone if that is None."""
    return _second(time_ns // 10**9, zone).replace(microsecond=time_ns % 10**9 // 1000)


def _second(seconds: int, zone: tzinfo | None) -> datetime:
    moment = datetime.fromtimestamp(seconds, UTC)
    try:
        return moment.astimezone(zone)
    except OSError:  # Windows knows no local time for the first hours of 1970
        return moment


def zone_of(moment: datetime) -> str:
    """Return a moment's time zone as text, such as `UTC` or `UTC+02:00`."""
    return f"UTC{moment.isoformat()[-6:]}" if moment.utcoffset() else "UTC"


def dated(moment: datetime) -> str:
    return f"{moment:%Y-%m-%d %H:%M:%S} {zone_of(moment)}"
