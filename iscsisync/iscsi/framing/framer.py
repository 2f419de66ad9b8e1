"""Follow one stream's length chain, and log a record for each PDU.

The framer knows nothing of files or packets, and how its input is split never changes its output.
When the chain breaks it stops, and `synchroniser` finds the next boundary. Other code may read its
fields, but only its own methods change them.
"""

from collections import deque

from iscsisync.common import limits
from iscsisync.common.codes import Code
from iscsisync.common.columns import NEVER
from iscsisync.iscsi import header as h
from iscsisync.iscsi.framing.backlog import Backlog
from iscsisync.iscsi.framing.fast_path import RECENT_HEADERS, FastPath, FramedRun
from iscsisync.iscsi.framing.log import (
    DETAILED_BELOW,
    RECORD,
    DigestCheck,
    DigestLayout,
    PduLog,
    notes,
)
from iscsisync.iscsi.framing.resync.chains import FoundBy
from iscsisync.iscsi.framing.resync.numbers import heard_number
from iscsisync.iscsi.header import BHS_BYTES, NO_DIGESTS, digest_matches
from iscsisync.iscsi.login import Login
from iscsisync.iscsi.markers import Unmarker
from iscsisync.iscsi.plausible import is_login, is_plausible
from iscsisync.tcp.payload import ByteSpan, Payload

_DETAIL_BYTES = 8192
_MAX_VENDOR_BYTES = 1 << 18  # the largest vendor-specific PDU to accept
_LEAST_HEADER_BYTES = h.end_of("lengths")


def _detail_bytes(opcode: int, data_bytes: int) -> int:
    return min(data_bytes, _DETAIL_BYTES) if data_bytes < DETAILED_BELOW.get(opcode, 0) else 0


class Framer:
    """Frames one stream. While `in_step` is true, the next header is due at position `at`.

    Otherwise the framer has lost sync, and the search for a header starts at `at`.
    """

    def __init__(self, log: PduLog, login: Login) -> None:
        self._log, self._login = log, login
        self.backlog, self._fast_path = Backlog(), FastPath(log)
        self.origin = self.at = self.reach = self._needed = self.previous_end = 0
        self.in_step = False
        self.on_boundary = False  # `at` is a boundary, but the digests and markers are unknown
        self.found_by = FoundBy.START  # how the PDU at `at` was found
        self.sender: int | None = None
        self.in_login = True
        self.login_end = 0
        self.trust = DigestLayout()
        self.recent: deque[bytes] = deque(maxlen=RECENT_HEADERS)
        self._expected_sn: int | None = None  # known only if the previous PDU led here
        self.pdus = self.pdu_bytes = self.faults = 0

    def begin(self, position: int, *, on_boundary: bool) -> None:
        self.origin = self.at = self.reach = self.login_end = self.previous_end = position
        self.in_step = on_boundary

    def feed(self, position: int, reach: int, data: Payload) -> None:
        self.reach = reach
        while self.in_step and reach > self.at and not self.backlog.size:
            if not self._take_fast_path(position, data):
                break
        if reach > self.at:
            if self.at > position:
                position, data = self.at, data[self.at - position :]
            self.backlog.append(position, reach, data)
            if self.in_step and reach >= self._needed:
                self.follow()

    def opening_login(self) -> bytes | None:
        """Return the stream's first captured bytes, if they are an unframed login header."""
        if self.in_step or self.at != self.origin or not self.backlog.size:
            return None
        header = self.backlog.read(self.at, self.at + BHS_BYTES)
        return header if is_login(header) else None

    def resume(self, position: int, found_by: FoundBy) -> None:
        self.at, self.found_by, self.in_step, self.on_boundary = position, found_by, True, False
        if found_by != FoundBy.LENGTH:
            self._expected_sn = None
        self.follow()

    def resume_after(self, start: int, framed: FramedRun) -> None:
        """Continue after the first PDUs of a stream that was captured in mid-stream.

        Those PDUs begin at `start`, and the caller has logged them.
        """
        self.at = self.login_end = start
        self.in_login, self.sender = False, h.sender_of(framed.headers[0][0])
        self._pass_over(framed)
        self.resume(self.at, FoundBy.LENGTH)

    def skip_to(self, position: int) -> None:
        """Discard the bytes before this position, in which a search found no PDU."""
        self.at = position

    def adopt(self, trust: DigestLayout) -> None:
        self.trust = trust

    def forget_boundary(self) -> None:
        self.on_boundary = False

    def forget_sender(self) -> None:
        self.sender = None

    def take_markers_out(self, unmarker: Unmarker) -> None:
        """Remove the markers from the backlog. From now on, positions do not count markers."""
        self.backlog = Backlog(unmarker.strip(*span) for span in self.backlog.spans(self.at, NEVER))
        self.at, self.reach = unmarker.grid.to_plain(self.at), unmarker.grid.to_plain(self.reach)

    def replace_backlog(self, runs: list[ByteSpan]) -> None:
        """Replace the backlog with the same bytes in fewer pieces, or with none at the end."""
        self.backlog = Backlog(runs)

    def follow(self, *, wait: bool = True) -> None:
        """Frame the backlog. Without `wait`, also frame PDUs whose data has not all arrived."""
        self._needed = 0
        while self.in_step and (span := self.backlog.advance(self.at)):
            if not (self._take_fast_path(*span) or self._frame_one(wait)):
                return

    def _take_fast_path(self, base: int, data: Payload) -> int:
        """Run the fast path on a span that begins at `base`. Return how many PDUs it framed."""
        if self._expected_sn is None or self.at < base or self.in_login or self._log.on_data:
            return 0
        mean_bytes = self.pdu_bytes // self.pdus
        taken = self._fast_path.frame(self.trust, self.recent[-1], self.at, base, data, mean_bytes)
        if taken.pdus:
            self._pass_over(taken)
        return taken.pdus

    def _pass_over(self, framed: FramedRun) -> None:
        self.recent.extend(framed.headers)
        self._expected_sn = h.read(framed.headers[-1], "expected_sn")
        self._move_on(framed.pdus, framed.end)

    def _move_on(self, pdus: int, end: int) -> None:
        self.pdus += pdus
        self.pdu_bytes += end - self.at
        self.at = self.previous_end = end

    def _frame_one(self, wait: bool) -> bool:
        """Frame the PDU at `at`, or lose sync there. Return False if more bytes are needed."""
        at = self.at
        if self._must_wait(at + BHS_BYTES, wait):
            return False
        header = self.backlog.read(at, at + BHS_BYTES)
        if len(header) < _LEAST_HEADER_BYTES:
            return self._lose_step(at)
        opcode = h.opcode_of(header)
        logs_in = self.in_login and opcode in h.LOGINS and (self.pdus > 0 or is_login(header))
        if not logs_in and not self._layout_known(header):
            self.on_boundary = True
            return self._lose_step(at)
        digests = NO_DIGESTS if logs_in else self.trust.digests
        head, data_bytes, size = h.sizes(header, digests)
        body, end = at + head + digests.header, at + size
        if self._must_wait(body, wait):
            return False

        header_digest = self._check_digest(at, body) if digests.header else DigestCheck.NONE
        if header_digest == DigestCheck.BAD:
            return self._fault(Code.BAD_HEADER_DIGEST)
        if not self._acceptable(header):
            if opcode not in h.VENDOR_OPCODES or size > _MAX_VENDOR_BYTES:
                return self._fault(Code.FRAMING_FAULT)
            if self._must_wait(end + BHS_BYTES, wait):
                return False
            if not self._leads_on(header, end):
                return self._fault(Code.FRAMING_FAULT)

        if self._must_wait(self._wanted_until(opcode, body, end, data_bytes, logs_in), wait):
            return False
        self._read_data(header, head, body, data_bytes, logs_in)
        data_digest = (
            self._check_digest(body, end) if digests.data and data_bytes else DigestCheck.NONE
        )
        if data_digest == DigestCheck.BAD and self.trust.data_until != NEVER:
            data_digest = DigestCheck.UNCHECKED  # the use of data digests is only a guess
        note = notes(self.found_by, BHS_BYTES - len(header), header_digest, data_digest)
        self._log.records += RECORD.pack(at, size, note, header)
        self._step_over(header, size, logs_in)
        return True

    def _wanted_until(
        self, opcode: int, body: int, end: int, data_bytes: int, logs_in: bool
    ) -> int:
        if logs_in:
            return body + min(data_bytes, limits.LOGIN_TEXT_BYTES)
        if self.trust.digests.data or (self._log.on_data and opcode in h.CARRY_DISK_DATA):
            return end
        return body + _detail_bytes(opcode, data_bytes)

    def _read_data(
        self, header: bytes, head: int, body: int, data_bytes: int, logs_in: bool
    ) -> None:
        """Pass the AHS and the data of a PDU to the login, the log's details and `on_data`."""
        at, opcode, log, backlog = self.at, h.opcode_of(header), self._log, self.backlog
        if logs_in:
            text = log.details[at] = backlog.read(
                body, body + min(data_bytes, limits.LOGIN_TEXT_BYTES)
            )
            self._login.add(header, text, intact=at == self.previous_end)
        elif opcode == h.COMMAND and head > BHS_BYTES:
            log.details[at] = backlog.read(at + BHS_BYTES, at + head)
        elif wanted := _detail_bytes(opcode, data_bytes):
            log.details[at] = backlog.read(body, body + wanted)
        if log.on_data and data_bytes and opcode in h.CARRY_DISK_DATA:
            spans = backlog.spans(body, body + data_bytes)
            log.on_data(at, [(position - body, data) for position, data in spans])

    def _leads_on(self, header: bytes, end: int) -> bool:
        """Return whether the next header confirms a vendor-specific header."""
        sender, following = h.sender_of(header[0]), self.backlog.read(end, end + BHS_BYTES)
        if sender != self.sender or len(following) < _LEAST_HEADER_BYTES:
            return sender == self.sender and self.reach == end
        is_vendors = h.opcode_of(following) in h.VENDOR_OPCODES
        return h.can_follow(following, sender, None if is_vendors else self._expected_sn)

    def _must_wait(self, position: int, wait: bool) -> bool:
        self._needed = position if wait and self.reach < position else 0
        return bool(self._needed)

    def _layout_known(self, header: bytes) -> bool:
        _, data_bytes, _ = h.sizes(header, NO_DIGESTS)
        return self.at < self.trust.headers_until and (
            not data_bytes or self.at < self.trust.data_until
        )

    def _check_digest(self, start: int, end: int) -> DigestCheck:
        covered = self.backlog.read(start, end)
        if len(covered) < end - start:
            return DigestCheck.UNCHECKED
        return DigestCheck.GOOD if digest_matches(covered) else DigestCheck.BAD

    def _acceptable(self, header: bytes) -> bool:
        sender = h.sender_of(header[0]) if self.sender is None else self.sender
        if not self.pdus and self.found_by == FoundBy.START:
            return is_login(header) or is_plausible(header)
        if h.can_follow(header, sender, self._expected_sn):
            return True
        return h.can_follow(header, sender, None) and is_plausible(header)

    def _step_over(self, header: bytes, size: int, logs_in: bool) -> None:
        if self.in_login:
            self.in_login = logs_in
            if logs_in:
                self.login_end = self.at + size
            elif self.login_end == self.origin:  # no login was seen
                self.login_end = self.at
        opcode = h.opcode_of(header)
        self.sender = h.sender_of(opcode)
        if opcode not in h.VENDOR_OPCODES:
            self.recent.append(header)
            self._expected_sn = heard_number(header)
        self._move_on(1, self.at + size)
        self.found_by = FoundBy.LENGTH

    def _fault(self, kind: Code) -> bool:
        # If the digest layout is only a guess, the guess failed, and the sender is not at fault.
        had_data = bool(self.recent) and h.sizes(self.recent[-1], NO_DIGESTS)[1] > 0
        if self.trust.headers_until == NEVER and (self.trust.data_until == NEVER or not had_data):
            self._log.faults.append((self.at, kind))
        self.faults += 1
        return self._lose_step(self.at + 1)

    def _lose_step(self, search_from: int) -> bool:
        self.at, self.in_step = search_from, False
        return True
