"""Keep a framer in sync: set its digests and markers after login, and search when it is lost."""

from collections import deque
from collections.abc import Callable
from itertools import pairwise

from iscsisync.common.columns import NEVER
from iscsisync.common.trace import ESCAPED_BYTES
from iscsisync.iscsi import header as h
from iscsisync.iscsi.framing.framer import Framer
from iscsisync.iscsi.framing.log import DigestLayout, PduLog
from iscsisync.iscsi.framing.resync.chains import Find
from iscsisync.iscsi.framing.resync.marker_grids import discover_grids
from iscsisync.iscsi.framing.resync.numbers import own_number, summarise
from iscsisync.iscsi.framing.resync.search import (
    SEARCH_BYTES,
    SEARCH_RUNS,
    SearchInput,
    SearchResult,
    resynchronise,
)
from iscsisync.iscsi.framing.resync.series import KnownNumbers
from iscsisync.iscsi.framing.resync.sole_chain import SoleChain
from iscsisync.iscsi.framing.resync.view import View
from iscsisync.iscsi.header import BHS_BYTES, Digests
from iscsisync.iscsi.login import Login
from iscsisync.iscsi.markers import (
    MARKER_BYTES,
    MAX_INTERVAL_BYTES,
    MarkerGrid,
    Unmarker,
    first_marker,
)
from iscsisync.tcp.payload import ByteSpan, Payload

_MARKERS_TO_JUDGE = 3  # markers to wait for, before deciding whether agreed markers are sent
_MAX_HINTS = 65_536


class Synchroniser:
    """One direction of a connection, as a `tcp.reassembly.Sink`."""

    peer: "Synchroniser"

    def __init__(self, log: PduLog, login: Login, request_search: Callable[[], None]) -> None:
        """`request_search` is called when the stream needs `recover`."""
        self._log, self._login = log, login
        self._request_search = request_search
        self.undecided = False
        self.opening = b""  # the stream's very first bytes
        self.framer = Framer(log, login)
        self.unmarker: Unmarker | None = None
        self.agreed_grid: MarkerGrid | None = None
        self.header_digest_known = self.data_digest_known = self.markers_known = False
        self.fed_bytes = self.escapes = 0
        self._plan: list[Find] = []  # the runs of PDUs that the last search found, last first
        self._planned_until = self._searched_reach = self._doubted_faults = 0
        self._aligned = True
        self._awaits_enough = False  # a search waits for enough bytes, unless hurried
        self._urgent: deque[int] | None = None
        self.sole_chain: SoleChain | None = None  # stands in for the next `recover`'s first search

    @property
    def grid(self) -> MarkerGrid | None:
        return self.unmarker.grid if self.unmarker else None

    @property
    def origin(self) -> int:
        """Return the position of the stream's first byte, in a count that leaves markers out."""
        return self.grid.to_plain(self.framer.origin) if self.grid else self.framer.origin

    @property
    def login_bytes(self) -> int:
        return max(0, self.framer.login_end - self.origin)

    @property
    def inspected_bytes(self) -> int:
        """Return the number of bytes among which `escapes` were counted."""
        return self.fed_bytes if self._log.counts_escapes else 0

    @property
    def has_enough_to_search(self) -> bool:
        backlog = self.framer.backlog
        return backlog.size >= SEARCH_BYTES or len(backlog) >= SEARCH_RUNS

    @property
    def is_lost(self) -> bool:
        """Return whether the stream is out of sync, with bytes that wait for a search."""
        return not self.framer.in_step and self.framer.backlog.size > 0

    @property
    def is_at_first_search(self) -> bool:
        """Return whether the stream began in mid-stream, and nothing yet hints at a boundary."""
        framer = self.framer
        has_hint = framer.in_step or framer.on_boundary or self._urgent
        return framer.at == framer.origin and not has_hint

    def first_bytes(self) -> ByteSpan | None:
        """Return all bytes of a stream that waits for its first search, if they have no gap."""
        framer, size = self.framer, self.framer.backlog.size
        if size and size == framer.reach - framer.origin < SEARCH_BYTES and self.is_at_first_search:
            (run,), _ = framer.backlog.runs(framer.origin, SEARCH_BYTES, SEARCH_RUNS)
            return run
        return None

    def begin(self, position: int, is_first_byte: bool) -> None:
        self.framer.begin(position, on_boundary=is_first_byte)

    def feed(self, position: int, data: Payload) -> None:
        if self.unmarker:
            position, data = self.unmarker.strip(position, data[:])
        framer, size = self.framer, len(data)
        if not self.fed_bytes and framer.in_step:
            self.opening = data[:8]
        self.fed_bytes += size
        if self._log.counts_escapes:
            self.escapes += sum(map(data[:].count, ESCAPED_BYTES))
        framer.feed(position, position + size, data)
        is_news = not framer.in_step and (not self._awaits_enough or self.has_enough_to_search)
        if is_news or self.undecided:
            self._request_search()

    def point(self, position: int) -> None:
        if self._urgent is None:
            self._urgent = deque(maxlen=_MAX_HINTS)
        self._urgent.append(position)

    def recover(self, *, hurry: bool, final: bool = False) -> None:
        """Regain sync if the bytes so far allow. With `hurry`, search fewer bytes than usual."""
        framer, self._awaits_enough = self.framer, False
        sole, self.sole_chain = self.sole_chain, None
        applies = sole and self.is_at_first_search and sole.holds(self.peer.framer.recent)
        if sole and applies and not self._take_sole_chain(sole, final):
            return
        while framer.backlog.size:
            if final:
                framer.follow(wait=False)
            if framer.in_step or not framer.backlog.advance(framer.at):
                return
            if framer.on_boundary and not self._planned_until and self._adopt_login():
                framer.resume(framer.at, framer.found_by)
            elif framer.at < self._planned_until and not framer.on_boundary:
                self._follow_plan()
            elif not self._search(hurry, final):
                self._awaits_enough = not hurry and framer.backlog.size >= BHS_BYTES
                return

    def _adopt_login(self) -> bool:
        """Take the digests and markers from the login. Return whether all of them are known."""
        framer = self.framer
        if framer.sender is None or not framer.in_login:
            return False
        header, data = (self._login.digest_bytes(key) for key in ("HeaderDigest", "DataDigest"))
        interval = self._login.marker_interval(framer.sender)
        framer.adopt(framer.trust._replace(digests=Digests(header or 0, data or 0)))
        self.header_digest_known, self.data_digest_known = header is not None, data is not None
        self.markers_known = interval == 0
        if interval:
            first = first_marker(interval, framer.login_end - framer.origin)
            self.agreed_grid = MarkerGrid(framer.origin + first, interval)
        if self.header_digest_known and self.data_digest_known and self.markers_known:
            self._trust(until=0)
            return True
        return False

    def _trust(self, until: int) -> None:
        """Let the framer use known digest settings for good, and guesses up to `until`."""
        headers_until = NEVER if self.header_digest_known else until
        data_until = NEVER if self.data_digest_known else until
        self.framer.adopt(DigestLayout(self.framer.trust.digests, headers_until, data_until))

    def _follow_plan(self) -> None:
        framer, plan = self.framer, self._plan
        while plan and plan[-1].start < framer.at:
            plan.pop()
        if plan:
            chain = plan.pop()
            framer.resume(chain.start, chain.found_by)
        else:
            framer.skip_to(self._planned_until)

    def _search(self, hurry: bool, final: bool) -> bool:
        """Search the next stretch of bytes. Return False if that has to wait for more bytes."""
        framer = self.framer
        if not final and not self._worth_searching(hurry):
            return False
        runs, full = framer.backlog.runs(framer.at, SEARCH_BYTES, SEARCH_RUNS)
        if not (full or hurry):
            return False
        self._searched_reach = 0 if full else framer.reach
        until = _middle(runs) if full else framer.reach
        answer = resynchronise(self._search_input(View(runs), full))
        chains = [chain for chain in answer.chains if chain.start < until]
        if not (full or final):  # keep the bytes after the last find, for a later search
            if not (chains or framer.on_boundary):
                return False
            until = max(framer.at + 1, min(until, chains[-1].end) if chains else 0)
        self._aligned = bool(answer.chains) or len(runs) > 1
        if chains and not full:  # the PDUs are quicker to read from the joined runs
            framer.replace_backlog(runs)
        if answer.chains or framer.on_boundary:
            self._accept_layout(answer)
        self._plan = chains[::-1]
        self._planned_until = max(
            framer.at + 1, answer.grid.to_plain(until) if answer.grid and full else until
        )
        self._trust(self._planned_until)
        if framer.on_boundary:
            framer.resume(framer.at, framer.found_by)
        return True

    def _take_sole_chain(self, sole: SoleChain, final: bool) -> bool:
        """Accept a sole chain in place of a search. Return False to wait for more bytes."""
        framer, chains = self.framer, sole.result.chains
        self._searched_reach = framer.reach
        if not (chains or final):
            return False
        if chains:
            self._accept_layout(sole.result)
        self._planned_until = framer.reach
        self._trust(self._planned_until)
        if sole.framed.pdus and not self._log.on_data:
            self._log.records += sole.records
            framer.resume_after(chains[0].start, sole.framed)
        else:
            self._plan = list(chains)
        return True

    def _worth_searching(self, hurry: bool) -> bool:
        framer, grid = self.framer, self.agreed_grid
        if self.has_enough_to_search:
            return True
        if (
            grid
            and not self.markers_known
            and framer.reach < grid.first + _MARKERS_TO_JUDGE * grid.period
        ):
            return False
        return hurry and framer.reach != self._searched_reach

    def _search_input(self, view: View, full: bool) -> SearchInput:
        framer = self.framer
        in_doubt = framer.faults > self._doubted_faults  # so believe the wire, not the login
        self._doubted_faults = framer.faults
        known = self.header_digest_known and not in_doubt, self.data_digest_known and not in_doubt
        grids: list[MarkerGrid | None] = [None]
        if self.agreed_grid and not self.markers_known and self.agreed_grid.first >= framer.at:
            grids.insert(0, self.agreed_grid)
        may_have_markers = not self.unmarker and (in_doubt or not self.markers_known)
        grid, end = self.grid, view.runs[-1][0] + len(view.runs[-1][1])
        copies = self.unmarker.copies if self.unmarker else []
        aligned = framer.on_boundary or (framer.pdus > 0 and self._aligned)
        boundary = framer.at if framer.on_boundary else framer.previous_end
        return SearchInput(
            view=view,
            is_all=not full,
            phase=boundary % 4 if aligned else None,
            known=self._known_numbers(),
            digests=_possible_digests(framer.trust.digests, *known),
            grids=grids,
            discover=self._discover if may_have_markers else None,
            marked={grid.to_plain(at) + pointer for at, pointer in copies} if grid else set(),
            urgent=self._urgent_until(end),
        )

    def _urgent_until(self, end: int) -> set[int]:
        if not self._urgent:
            return set()
        urgent = map(self.grid.to_plain, self._urgent) if self.grid else self._urgent
        return {position for position in urgent if self.framer.at <= position <= end}

    def _discover(self, view: View, phases: list[int]) -> list[MarkerGrid]:
        """Return likely marker grids. The other direction may suggest the interval."""
        peer, interval = self.peer, None
        if peer.grid:
            interval = peer.grid.interval_bytes
        elif peer.framer.backlog.size > self.framer.backlog.size:
            peer_runs, _ = peer.framer.backlog.runs(peer.framer.at, SEARCH_BYTES // 4, SEARCH_RUNS)
            peer_grids = discover_grids(View(peer_runs), peer.framer.at) if peer_runs else []
            interval = peer_grids[0].interval_bytes if peer_grids else None
        start = self.framer.at
        if self.framer.pdus:  # no marker can have begun inside the PDUs that are framed
            start += MARKER_BYTES - 1
        return discover_grids(view, start, phases, interval)

    def _known_numbers(self) -> KnownNumbers:
        recent, peer = self.framer.recent, self.peer.framer.recent
        if not (recent or peer):
            return KnownNumbers(self.framer.at)
        counted = [own for own in map(own_number, recent) if own is not None]
        return KnownNumbers(
            start=self.framer.at,
            own=summarise(recent),
            counting=len(counted) > 1
            and all(earlier != other for earlier, other in pairwise(counted)),
            peer=summarise(peer),
            tags={h.read(header, "tag") for header in (*recent, *peer)} - {None, h.NO_TAG},
        )

    def _accept_layout(self, answer: SearchResult) -> None:
        framer = self.framer
        is_new = bool(answer.grid) or answer.digests != framer.trust.digests
        framer.adopt(framer.trust._replace(digests=answer.digests))
        self.header_digest_known |= answer.header_digest_known
        self.data_digest_known |= answer.data_digest_known
        self.markers_known |= bool(answer.grid or self.agreed_grid)
        for chain in answer.chains:
            self.markers_known |= chain.linked_bytes > MAX_INTERVAL_BYTES + 4
        if answer.chains and answer.chains[0].sender != framer.sender and not framer.on_boundary:
            framer.forget_sender()
        if answer.grid:
            self.unmarker = Unmarker(answer.grid)
            framer.take_markers_out(self.unmarker)
        if is_new and not framer.in_login and answer.chains and answer.chains[0].start != framer.at:
            framer.forget_boundary()  # the PDU before was measured with a wrong guess


def _possible_digests(digests: Digests, header_known: bool, data_known: bool) -> list[Digests]:
    headers = (digests.header,) if header_known else (digests.header, 4 - digests.header)
    datas = (digests.data,) if data_known else (digests.data, 4 - digests.data)
    return [Digests(header, data) for header in headers for data in datas]


def _middle(runs: list[ByteSpan]) -> int:
    """Return the position that has half of the bytes before it."""
    left, index = sum(len(data) for _, data in runs) // 2, 0
    while left >= len(runs[index][1]):
        left, index = left - len(runs[index][1]), index + 1
    return runs[index][0] + left
