"""Find the setting that holds a path's throughput down for most of its busy time."""

from dataclasses import dataclass

from iscsisync.common import units
from iscsisync.common.codes import Code
from iscsisync.common.text import count, in_a_row
from iscsisync.diagnosis.problems.paths import PathRecord
from iscsisync.diagnosis.series import CommandClass, CommandRows
from iscsisync.iscsi import header as h

_MOST = 0.5
_LEAST_EXCHANGES, _LEAST_BUSY_NS = 8, 5 * 10**7  # less traffic shows no limit
_LEAST_R2T_SHARE = 1 / 3  # one R2T for each write takes just under half of its time
_LEAST_LINK_NS = 10**6  # a command that spends less in the network does not show a full link


@dataclass(frozen=True)
class Limit:
    """A setting that limits a path's throughput. It is no fault. Fields are JSON keys."""

    code: str
    initiator: str
    target: str
    message: str
    bytes_per_s: float  # the throughput while commands were open


def limit_of(path: PathRecord) -> Limit | None:
    """Return the first limit that fits a path, if any does."""
    if path.sums.total_ns < _LEAST_BUSY_NS:
        return None
    rows = path.commands[path.commands.command_class <= CommandClass.WRITES]
    is_limited_by_window = _window_waits(path)[0] > _MOST * path.sums.total_ns
    if not len(rows) or (
        (rows.count + rows.r2ts).sum() < _LEAST_EXCHANGES and not is_limited_by_window
    ):
        return None
    # Each LUN's busy time is counted by itself, so their sum may exceed the whole time.
    rate = float(rows.bytes.sum() / max(1, min(rows.busy.sum(), rows.span.length_ns)) * 1e9)
    for code, rule in _RULES.items():
        if message := rule(path, rows, rate):
            return Limit(code, path.host_name, str(path.portal), message, rate)
    return None


def _holds(rate: float) -> str:
    return f"holds the speed down to {units.size(rate)}/s"


def _window_waits(path: PathRecord) -> tuple[float, int]:
    """Return the time spent waiting for the tighter TCP window, and the end that offers it."""
    return max((path.sums.hosts_window_ns, h.INITIATOR), (path.sums.arrays_window_ns, h.TARGET))


def _tcp_window(path: PathRecord, rows: CommandRows, rate: float) -> str:
    waited_ns, end = _window_waits(path)
    streams = [stream for stream in path.streams if stream.sender != end]
    busiest = max(streams, key=lambda stream: stream.size.bytes, default=None)
    window = 0
    if busiest and busiest.counters.window_shift:
        window = busiest.counters.largest_window << busiest.counters.window_shift - 1
    trip_s = rows.median("round_trip") / 1e9
    # A command also waits behind the others, so the window's own share of its time can be small.
    is_full = 0 < _MOST * window <= rate * trip_s and 10 * waited_ns > path.sums.total_ns
    if not (is_full or waited_ns > _MOST * path.sums.total_ns):
        return ""
    remedy = "raise its receive buffer"
    for stream in reversed(path.streams):  # it takes both SYNs to scale a window (RFC 7323)
        if stream.syn and stream.syn.window_scale is None:
            remedy = (
                f"window scaling is off, since the {h.SENDERS[stream.sender]}'s SYN does not offer "
                "it. Check that end's setting, and whether a firewall strips the option"
            )
    for event in path.find(Code.OPTION_CHANGED)[:1]:
        remedy = f"{event.kind.detail}. Check for a firewall that changes window scaling"
    name = path.portal if end == h.TARGET else path.host_name
    size = (
        f", {units.size(window)} for each round trip of {units.duration(trip_s)},"
        if is_full
        else ""
    )
    return f"The TCP window of the {h.SENDERS[end]} {name}{size} {_holds(rate)}: {remedy}."


def _command_window(path: PathRecord, rows: CommandRows, rate: float) -> str:
    if rows.mean("at_window_edge") <= _MOST or _link(path, rows, rate):
        return ""
    depth = round(rows.total.sum() / max(1, rows.busy.sum()))
    return (
        f"The command window of {path.portal} {_holds(rate)}: MaxCmdSN lets the host keep only "
        f"about {count(depth, 'command')} open. Raise the target's queue depth for each session."
    )


def _r2t(path: PathRecord, rows: CommandRows, rate: float) -> str:
    waited_ns = (rows.r2ts * rows.per_command("round_trip")).sum()
    # If the round trips add up to more than the whole time, they must have overlapped.
    if not _LEAST_R2T_SHARE < waited_ns / max(1, rows.total.sum()) < 1:
        return ""
    logins = (own.record.login for own in path.path_connections.values())
    keys = next(
        (login.keys() for login in logins if login.succeeded and not login.is_discovery), {}
    )
    further, trip = path.sums.further_bursts, units.lasting(rows.median("round_trip"))
    if 2 * further >= rows.r2ts.sum():
        asked, most = path.sums.further_burst_bytes / further, keys.get("MaxBurstLength", "")
        is_reached = most.isdecimal() and 2 * asked > int(most)
        setting = "MaxBurstLength" if is_reached else "The size of the R2Ts"
        return (
            f"{setting} {_holds(rate)}: {path.portal} asks for {units.size(asked)} at a time, and "
            f"each costs a round trip of {trip}. Raise it, or MaxOutstandingR2T."
        )
    wanted = {"ImmediateData": "Yes", "InitialR2T": "No"}
    changes = [f"{key}={value}" for key, value in wanted.items() if keys.get(key) != value]
    first_burst = keys.get("FirstBurstLength", "")
    if not first_burst.isdecimal() or int(first_burst) < rows.write_bytes.sum() / rows.r2ts.sum():
        changes.append("a larger FirstBurstLength")
    return (
        f"Waiting for an R2T {_holds(rate)}: each write to {path.portal} costs an extra round "
        f"trip of {trip}. Set {in_a_row(changes or ['a larger FirstBurstLength'])} at both ends."
    )


def _link(path: PathRecord, rows: CommandRows, rate: float) -> str:
    """Return a sentence if the commands mostly wait behind bytes on the wire."""
    sending_ns = rows.mean("path") - rows.mean("round_trip") * (1 + rows.mean("r2ts"))
    is_lossy = 10 * rows.mean("loss") > rows.mean("total")  # then TCP holds itself back
    if is_lossy or sending_ns < max(_LEAST_LINK_NS, 0.75 * rows.mean("total")):
        return ""
    return (
        f"The link between {path.host_name} and {path.portal}, or its slowest hop, seems full with "
        f"this or other traffic. These commands get about {units.bandwidth(8 * rate)} of it."
    )


_RULES = {"tcp-window": _tcp_window, "command-window": _command_window, "r2t": _r2t, "link": _link}
