"""How the workloads and the logins of two recordings differ."""

from collections.abc import Iterator

from iscsisync.common import units
from iscsisync.workflows.check.baseline import Health

_NOTABLE_RATIO, _NOTABLE_SHARE = 1.5, 0.2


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
    # One more or less is within what a capture can tell.
    if differs(old.queue_depth, new.queue_depth) and abs(old.queue_depth - new.queue_depth) > 1:
        yield f"the queue depth was {old.queue_depth:,} and is {new.queue_depth:,}"


def _read_share(health: Health) -> float:
    reads = health.served["reads"].count if "reads" in health.served else 0
    return reads / max(1, sum(one.count for one in health.served.values()))


def growth(old: Health, new: Health) -> float:
    """Return by what factor more bytes may be ahead of a command, or 1 if not notably more."""
    before, now = map(_queued_bytes, (old, new))
    return max(1, now / before) if before and any(workload_changes(old, new)) else 1


def _queued_bytes(health: Health) -> float:
    moved = sum(one.count * one.mean_bytes for one in health.served.values())
    return health.queue_depth * moved / max(1, sum(one.count for one in health.served.values()))


def login_changes(old: Health, new: Health) -> Iterator[str]:
    """Yield the keys that differ. A capture that lacks the login has none to differ."""
    for key in sorted({*old.login, *new.login}) if old.login and new.login else ():
        before, now = (one.login.get(key, "not negotiated") for one in (old, new))
        if before != now:
            yield f"{key} was {before} and is {now}"
