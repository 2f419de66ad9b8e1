"""Frame both directions of one connection, and decide whether it is iSCSI at all."""

from collections.abc import Callable

from iscsisync.iscsi import header as h
from iscsisync.iscsi.framing.log import PduLog
from iscsisync.iscsi.framing.resync.chains import FoundBy
from iscsisync.iscsi.framing.synchroniser import Synchroniser
from iscsisync.iscsi.login import Login
from iscsisync.iscsi.plausible import is_plausible

_DECISION_BYTES = 4 << 20  # a connection on an unusual port is judged after this many bytes
_CONVINCING_PDUS = 3
NVME_TCP = "NVMe/TCP"
_OTHER_OPENINGS = {  # the first bytes of storage protocols that are mistaken for iSCSI
    b"MPA ID R": "iSER or another protocol over iWARP (RDMA)",
    b"\0\0\x80\0\x80\0\0\0": NVME_TCP,  # ICReq
    b"\1\0\x80\0\x80\0\0\0": NVME_TCP,  # ICResp
}


class ConnectionFramer:
    __slots__ = ("expected", "is_iscsi", "login", "synchronisers")

    def __init__(self, log: PduLog, request_search: Callable[[], None], expected: bool) -> None:
        self.login = Login()
        first = Synchroniser(log, self.login, request_search)
        other = Synchroniser(log, self.login, request_search)
        first.peer, other.peer = other, first
        first.undecided = other.undecided = not expected
        self.synchronisers = first, other
        self.expected = expected
        self.is_iscsi: bool | None = True if expected else None

    def sink(self, direction: int) -> Synchroniser:
        return self.synchronisers[direction]

    def release(self) -> None:
        for synchroniser in self.synchronisers:
            synchroniser.framer.replace_backlog([])
            del synchroniser.peer

    @property
    def pdus(self) -> int:
        first, other = self.synchronisers
        return first.framer.pdus + other.framer.pdus

    @property
    def fed_bytes(self) -> int:
        return sum(synchroniser.fed_bytes for synchroniser in self.synchronisers)

    @property
    def other_protocol(self) -> str | None:
        first, other = self.synchronisers
        return _OTHER_OPENINGS.get(first.opening) or _OTHER_OPENINGS.get(other.opening)

    def sender(self, direction: int) -> int | None:
        synchroniser = self.synchronisers[direction]
        own, peer = synchroniser.framer.sender, self.synchronisers[1 - direction].framer.sender
        return own if own is not None or peer is None else 1 - peer

    def recover(self, *, hurry: bool = False, final: bool = False) -> bool:
        """Try to resynchronise both directions. Return whether neither still waits for a search."""
        if (self.is_iscsi is None and self._opens_otherwise()) or self.other_protocol:
            self.is_iscsi = False
            return True
        if not self.pdus:
            self._start_at_login()
        due = final or (self.is_iscsi is None and self.fed_bytes >= _DECISION_BYTES)
        # The quiet direction has no disk data that could mislead, so it is searched first.
        quiet, busy = self.synchronisers
        if quiet.framer.backlog.size > busy.framer.backlog.size:
            quiet, busy = busy, quiet
        guides = not (quiet.framer.pdus or busy.framer.pdus) and busy.has_enough_to_search
        quiet.recover(hurry=hurry or due or guides, final=final)
        busy.recover(hurry=hurry or due, final=final)
        if self.is_iscsi is None and (self._convincing() or due):
            self.is_iscsi = self._convincing()
            quiet.undecided = busy.undecided = False
        return self.is_iscsi is not None and not (quiet.is_lost or busy.is_lost)

    def _opens_otherwise(self) -> bool:
        """Return whether the capture has a stream's very first bytes, and they are not a header."""
        for synchroniser in self.synchronisers:
            framer = synchroniser.framer
            if framer.on_boundary and not framer.pdus:
                opening = framer.backlog.read(framer.at, framer.at + h.BHS_BYTES)
                if not is_plausible(opening):
                    return True
        return False

    def _start_at_login(self) -> None:
        """Without a SYN, start framing at a login request and its response, if both are there."""
        left, other = self.synchronisers
        if not other.is_lost:
            return
        first = left.framer.opening_login()
        second = other.framer.opening_login() if first else None
        if not (first and second) or h.opcode_of(first) == h.opcode_of(second):
            return
        if h.read(first, "tag") == h.read(second, "tag"):
            for framer in (left.framer, other.framer):
                framer.resume(framer.at, FoundBy.START)

    def _convincing(self) -> bool:
        """Return whether this is iSCSI, and not the transfer of a file that holds iSCSI PDUs."""
        framers = [synchroniser.framer for synchroniser in self.synchronisers]
        if all(self.login.seen):
            return True
        enough = self.pdus >= _CONVINCING_PDUS or all(f.pdus for f in framers) or self.login.keys()
        return bool(enough) and all(
            2 * n.framer.pdu_bytes >= n.fed_bytes - h.BHS_BYTES
            and 16 * n.framer.faults <= n.framer.pdus
            for n in self.synchronisers
        )
