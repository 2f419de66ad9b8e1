"""Decide whether users would say that a capture got worse: its problems, latency and loss."""

from collections.abc import Iterator
from functools import cached_property

from iscsisync.common import units
from iscsisync.diagnosis.latency.delays import SLOW_DISK_NS
from iscsisync.diagnosis.problems.network import LEAST_LOST_SHARE
from iscsisync.diagnosis.verdict import PLACES
from iscsisync.workflows.check import noise
from iscsisync.workflows.check.baseline import Health
from iscsisync.workflows.check.changes import Change, Moved
from iscsisync.workflows.check.observation import Headline, Observation

_SLOWER, _SLOWER_BY_S = 2, 0.002
_LEAST_COMMANDS = {"p50": 5, "p99": 100}  # with fewer, one hiccup would decide
_NEARLY = 0.8  # two figures within this ratio count as about equal
_NOTABLE_TIME_SHARE = 0.1


_NOTABLE_RATIO, _NOTABLE_SHARE = 1.5, 0.2


class HealthComparison:
    def __init__(self, old: Health, new: Observation, tolerance: float) -> None:
        self._old, self._new, self._tolerance = old, new.health, tolerance
        self._commands = new.commands

    def moved(self, headlines: list[Headline]) -> Iterator[Moved]:
        """Yield the figures that changed, most significant first. `headlines` are the new ones."""
        old, new = self._old, self._new
        if old.served and not new.served:
            before = sum(served.count for served in old.served.values())
            words = f"no read or write was served, where there were {before:,}"
            yield Moved(Change("reads and writes", "count", before, 0, "worse"), words)
        yield from self._latencies()
        yield from self._problems(headlines)
        if self._loss_verdict:
            yield self._loss_change(self._loss_verdict)
        for part, share in new.time_shares.items():
            if abs(share - old.time_shares.get(part, 0)) >= _NOTABLE_TIME_SHARE:
                yield Moved(
                    Change(
                        f"{part} share of time",
                        "share",
                        old.time_shares.get(part, 0),
                        share,
                        "differs",
                    )
                )

    def _loss_change(self, verdict: str) -> Moved:
        """Describe the change of the loss rate, in the direction where it changed most."""
        old, new = self._old, self._new
        before, now = self._loss_rates
        where = "in both directions together"  # all that an earlier release's baseline knows
        if new.loss_rates and (old.loss_rates or not old.lost_segments):
            rates = {
                end: ((old.loss_rates or {}).get(end, 0), rate)
                for end, rate in new.loss_rates.items()
            }
            end = max(rates, key=lambda end: abs(rates[end][1] - rates[end][0]))
            (before, now), where = rates[end], f"from the {end}"
        lost = f"{units.percent(now)} of the segments {where} were lost"
        words = f"{lost}, where it was {units.percent(before)}"
        return Moved(Change("loss rate", "share", before, now, verdict), words)

    @cached_property
    def _loss_rates(self) -> tuple[float, float]:
        old, new = self._old, self._new
        return old.lost_segments / max(1, old.segments), new.lost_segments / max(1, new.segments)

    @cached_property
    def _loss_verdict(self) -> str | None:
        (before, now), old, new = self._loss_rates, self._old, self._new
        noise_margin = noise.of_rates(
            old.lost_squares + new.lost_squares, old.segments, new.segments
        )
        if abs(now - before) > max(self._tolerance * before, noise_margin):
            return "worse" if now > before else "better"
        return "differs" if min(before, now) < _NEARLY * max(before, now) else None

    @cached_property
    def _is_loss_by_chance(self) -> bool:
        """Whether neither the losses nor the timeouts among them have grown beyond chance."""
        old, new = self._old, self._new
        grown = new.timeouts / max(1, new.segments) - old.timeouts / max(1, old.segments)
        noise_margin = noise.of_rates(old.timeouts + new.timeouts, old.segments, new.segments)
        return self._loss_verdict != "worse" and grown <= noise_margin

    def _latencies(self) -> Iterator[Moved]:
        factor = growth(self._old, self._new)
        for kind in filter(self._new.served.__contains__, self._old.served):
            old, new = self._old.served[kind], self._new.served[kind]
            for name, least in _LEAST_COMMANDS.items():
                before_s, now_s = getattr(old, f"{name}_s"), getattr(new, f"{name}_s")
                if before_s is None or now_s is None or min(old.count, new.count) < least:
                    continue
                is_worse = _is_slower(factor * before_s, now_s)
                if is_worse and name == "p99" and self._is_loss_by_chance:
                    # One timeout delays a whole queue, and so decides the percentile.
                    is_worse = _is_slower(factor * before_s, new.p99_without_loss_s or 0)
                if is_worse and name == "p99":
                    own = self._commands[(self._commands.writes != 0) == (kind == "writes")]
                    is_worse = not noise.explains_slow_tail(
                        own.start_s,
                        own.total_s,
                        _slow_limit_s(factor * before_s),
                        self._new.queue_depth,
                    )
                if is_worse:
                    change = Change(f"{kind[:-1]} {name}", "seconds", before_s, now_s, "worse")
                    yield Moved(change, _slower(kind, name, before_s, now_s))
                elif min(before_s, now_s) < _NEARLY * max(before_s, now_s):
                    verdict = "better" if _is_slower(now_s, before_s) else "differs"
                    yield Moved(Change(f"{kind[:-1]} {name}", "seconds", before_s, now_s, verdict))

    def _problems(self, headlines: list[Headline]) -> Iterator[Moved]:
        old, new = self._old.problems, self._new.problems
        told = set(old)
        for code, cause, words in headlines:
            if cause not in told and not self._was_nearly_there(code):
                told.add(cause)
                yield Moved(Change(f"{cause} problems", "count", 0, new[cause], "worse"), words)
        for cause in old:
            if cause not in new:
                yield Moved(Change(f"{cause} problems", "count", old[cause], 0, "better"))

    def _was_nearly_there(self, code: str) -> bool:
        """Return whether the baseline missed this problem's threshold only by chance."""
        old, new = self._old, self._new
        if code == "lost-segments":
            was_lossy = old.lost_segments > 1 and 4 * self._loss_rates[0] >= LEAST_LOST_SHARE
            return was_lossy and self._is_loss_by_chance
        if code == "slow-disk":
            before, now = (_array_s(health) for health in (old, new))
            return before >= _NEARLY * max(now, SLOW_DISK_NS / 10**9)
        return False

    def where_time_went(self) -> str | None:
        """Describe the part of the commands' time that grew most, if it grew notably."""
        old, new = self._old.time_shares, self._new.time_shares
        part = max(new, key=lambda name: new[name] - old.get(name, 0))
        if new[part] - old.get(part, 0) < _NOTABLE_TIME_SHARE:
            return None
        spent = f"{new[part]:.0%} of command latency is {PLACES[part]}"
        return f"{spent}, where it was {old.get(part, 0):.0%}"


def _array_s(health: Health) -> float:
    """Return about how long the slower kind of I/O usually spends in the array."""
    slowest_s = max((served.p50_s or 0 for served in health.served.values()), default=0)
    return slowest_s * health.time_shares.get("array", 0)


def _slow_limit_s(before_s: float) -> float:
    """Return the latency above which commands count as noticeably slower than `before_s`."""
    return max(_SLOWER * before_s, before_s + _SLOWER_BY_S)


def _is_slower(before_s: float, now_s: float) -> bool:
    return now_s >= _slow_limit_s(before_s)


def _slower(kind: str, percentile: str, before_s: float, now_s: float) -> str:
    subject = kind if percentile == "p50" else f"the slowest 1% of {kind}"
    if not before_s:
        return f"{subject} take {units.duration(now_s)}"
    factor = now_s / before_s
    return f"{subject} are {factor:,.{0 if factor >= 10 else 1}f} times slower"


def differs(before: float, now: float) -> bool:
    return max(before, now) > _NOTABLE_RATIO * min(before, now)


def workload_changes(old: Health, new: Health) -> Iterator[str]:
    if not (old.served and new.served):
        return
    before, now = map(_read_share, (old, new))
    if abs(now - before) > _NOTABLE_SHARE:
        yield f"reads were {before:.0%} of the I/O and are {now:.0%}"
    for kind in filter(new.served.__contains__, old.served):
        sizes = old.served[kind].mean_bytes, new.served[kind].mean_bytes
        if differs(*sizes):
            yield "{} were {} on average and are {}".format(kind, *map(units.size, sizes))
    # A capture cannot measure the queue depth more exactly than to within one.
    if differs(old.queue_depth, new.queue_depth) and abs(old.queue_depth - new.queue_depth) > 1:
        yield f"the queue depth was {old.queue_depth:,} and is {new.queue_depth:,}"


def _read_share(health: Health) -> float:
    reads = health.served["reads"].count if "reads" in health.served else 0
    return reads / max(1, sum(served.count for served in health.served.values()))


def growth(old: Health, new: Health) -> float:
    """Return by what factor a changed workload increased the bytes in flight, or else 1."""
    before, now = map(_queued_bytes, (old, new))
    return max(1, now / before) if before and any(workload_changes(old, new)) else 1


def _queued_bytes(health: Health) -> float:
    moved = sum(served.count * served.mean_bytes for served in health.served.values())
    return (
        health.queue_depth * moved / max(1, sum(served.count for served in health.served.values()))
    )


def login_changes(old: Health, new: Health) -> Iterator[str]:
    """Yield a phrase for each login key that differs, if both captures show a login."""
    for key in sorted({*old.login, *new.login}) if old.login and new.login else ():
        before, now = (health.login.get(key, "not negotiated") for health in (old, new))
        if before != now:
            yield f"{key} was {before} and is {now}"
