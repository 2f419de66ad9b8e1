"""Follow one stream's chain of lengths: bytes in, PDU records out.

The framer knows nothing of files or packets, and how its input is cut never changes its output.
When the chain breaks it stops, and `synchroniser` finds it the way back.
"""

import struct
from collections import deque

import numpy as np

from iscsisync.base import limits
from iscsisync.framing.log import RECORD, PduLog, Verdict, notes
from iscsisync.framing.long_spans import count_ordinary, follow_lengths
from iscsisync.framing.search.chains import FoundBy
from iscsisync.framing.search.plausible import is_login, is_plausible
from iscsisync.framing.window import Window
from iscsisync.iscsi import header as h
from iscsisync.iscsi.header import BHS_BYTES, NO_DIGESTS, digest_matches
from iscsisync.iscsi.login import Login
from iscsisync.tcp.payload import Payload, Scattered

ENDLESS = 1 << 62
_ESSENTIALS = struct.Struct(">HxxI20xI").unpack_from  # opcode and flags, lengths, expected_sn
_SMALL_PDU_BYTES, _MANY_PDUS = 2048, 64
_RECENT = 16
_DETAIL_BYTES = 64
_MAX_VENDOR_BYTES = 1 << 18  # of a PDU that only the next header vouches for
# With less data than this, and some, a PDU's first bytes of data are kept. A disk block has more.
_DETAILED_BELOW = {h.RESPONSE: ENDLESS, h.REJECT: ENDLESS, h.ASYNC: ENDLESS, h.DATA_IN: 512}


def _ordinary(sender: int) -> list[int]:
    """By a header's first byte: the least data of an ordinary PDU that has any; 0 if it is none."""
    opcodes = (first & 0x3F for first in range(256))
    known = h.NAMES.keys() - h.VENDOR_OPCODES
    return [
        _DETAILED_BELOW.get(opcode, 1) * (opcode in known and h.sender_of(opcode) == sender)
        for opcode in opcodes
    ]


_ORDINARY = _ordinary(h.INITIATOR), _ordinary(h.TARGET)
_LEAST_DATA = np.array(_ORDINARY, np.int64)
_NOTES_BY_HEADER_DIGEST = {  # of an ordinary PDU with no data digest, and with a good one
    size: [notes(FoundBy.LENGTH, 0, verdict, data) for data in (Verdict.NONE, Verdict.GOOD)]
    for size, verdict in ((0, Verdict.NONE), (4, Verdict.GOOD))
}


def _detail_bytes(opcode: int, data_bytes: int) -> int:
    return min(data_bytes, _DETAIL_BYTES) if data_bytes < _DETAILED_BELOW.get(opcode, 0) else 0


class Framer:
    """While `in_step`, a header is due at `at`. Otherwise a search must go on from there."""

    __slots__ = (
        "_expected_sn",
        "_log",
        "_login",
        "_needed",
        "at",
        "data_trusted_until",
        "digests",
        "faults",
        "found_by",
        "header_trusted_until",
        "in_login",
        "in_step",
        "login_end",
        "on_boundary",
        "origin",
        "pdu_bytes",
        "pdus",
        "previous_end",
        "reach",
        "recent",
        "sender",
        "window",
    )

    def __init__(self, log: PduLog, login: Login) -> None:
        self._log, self._login = log, login
        self.window = Window()
        self.origin = self.at = self.reach = self._needed = self.previous_end = 0
        self.in_step = False
        self.on_boundary = False  # out of step only because the layout from `at` on is not known
        self.found_by = FoundBy.START  # of the PDU at `at`
        self.sender: int | None = None
        self.in_login = True
        self.login_end = 0
        self.digests = NO_DIGESTS
        # `digests` is known to be right for headers, and for data, up to these positions.
        self.header_trusted_until = self.data_trusted_until = 0
        self.recent: deque[bytes] = deque(maxlen=_RECENT)  # headers
        self._expected_sn: int | None = None
        self.pdus = self.pdu_bytes = self.faults = 0

    def begin(self, position: int, *, on_boundary: bool) -> None:
        self.origin = self.at = self.reach = self.login_end = self.previous_end = position
        self.in_step = on_boundary

    def feed(self, position: int, reach: int, data: Payload) -> None:
        self.reach = reach
        if self.in_step and reach > self.at and not self.window.size:
            if isinstance(data, Scattered) and data.size * self.pdus > _MANY_PDUS * self.pdu_bytes:
                self._take_many(position, data)
            # Where PDUs are small or have digests to check, nearly every byte is needed.
            if self.digests.data or self.pdu_bytes < _SMALL_PDU_BYTES * self.pdus:
                start = max(position, self.at)
                position, data = start, data[start - position :]
            self._hop(position, reach, data)
        if reach > self.at:
            if self.at > position:
                position, data = self.at, data[self.at - position :]
            self.window.append(position, reach, data)
            if self.in_step and reach >= self._needed:
                self.follow()

    def opening_login(self) -> bytes | None:
        """The first bytes in the capture, if they are still waiting and are a login's header."""
        if self.in_step or self.at != self.origin or not self.window.size:
            return None
        header = self.window.read(self.at, self.at + BHS_BYTES)
        return header if is_login(header) else None

    def resume(self, position: int, found_by: FoundBy) -> None:
        self.at, self.found_by, self.in_step, self.on_boundary = position, found_by, True, False
        if found_by != FoundBy.LENGTH:
            self._expected_sn = None
        self.follow()

    def follow(self, *, wait: bool = True) -> None:
        """Frame what there is; without `wait`, even PDUs whose wanted bytes are yet to come."""
        self._needed = 0
        while self.in_step and (span := self.window.advance(self.at)):
            at = self.at
            self._hop(*span)
            if self.at == at and not self._frame_one(wait):
                return

    def _led_here(self, base: int) -> bool:
        """Whether ordinary PDUs can be taken the quick way, from a span that begins at `base`."""
        # `_expected_sn` is known only where the PDU before led here.
        known = self._expected_sn is not None and self.sender is not None
        return known and self.at >= base and not (self.in_login or self._log.on_data)

    def _take_many(self, base: int, data: Scattered) -> None:
        """As `_hop`, with NumPy."""
        if self.digests.data or not self._led_here(base):
            return
        assert self.sender is not None and self._expected_sn is not None
        head = BHS_BYTES + self.digests.header
        trusted = min(self.header_trusted_until, self.data_trusted_until) - base
        bounds = follow_lengths(data, self.at - base, min(len(data) - head, trusted - 1), head)
        heads = data.records(bounds[:-1], head)
        raw = heads.astype(f"V{BHS_BYTES}", copy=False)
        count = count_ordinary(h.fields_of(raw), _LEAST_DATA[self.sender], self._expected_sn)
        if self.digests.header:
            count = [*map(digest_matches, heads[:count].tolist()), False].index(False)
        if count:
            note = _NOTES_BY_HEADER_DIGEST[self.digests.header][0]
            self._log.add_many(base + bounds[: count + 1], note, raw[:count])
            self.recent.extend(raw[:count][-_RECENT:].tolist())
            self._move_on(count, base + int(bounds[count]), _ESSENTIALS(self.recent[-1])[2])

    def _hop(self, base: int, end: int, data: Payload) -> None:
        """The quick way through ordinary PDUs in one span. It leaves the rest to `_frame_one`."""
        if not self._led_here(base):
            return
        offset, expected_sn = self.at - base, self._expected_sn
        assert self.sender is not None and expected_sn is not None
        header_digest, data_digest = self.digests
        head = BHS_BYTES + header_digest
        available = end - base
        last = min(available - head, self.header_trusted_until - base - 1)
        data_trusted = self.data_trusted_until - base
        ordinary, records, pack, remember = (
            _ORDINARY[self.sender],
            self._log.records,
            RECORD.pack,
            self.recent.append,
        )
        plain, checked = _NOTES_BY_HEADER_DIGEST[header_digest]
        near, count = h.NEAR_SN, 0
        while offset <= last:
            header = data[offset : offset + head]
            opening, length, sn = _ESSENTIALS(header)
            least, size, note = ordinary[opening >> 8], head, plain
            if not (least and opening and -near < sn - expected_sn < near):
                break
            if header_digest and not digest_matches(header):
                break
            if length:
                if not least <= length <= 0xFF_FFFF or offset >= data_trusted:
                    break
                size += length + 3 & ~3
                if data_digest:
                    size, note = size + 4, checked
                    if offset + size > available or not digest_matches(
                        data[offset + head : offset + size]
                    ):
                        break
            records += pack(base + offset, size, note, header)
            remember(header)
            expected_sn = sn
            offset += size
            count += 1
        if count:
            self._move_on(count, base + offset, expected_sn)

    def _move_on(self, pdus: int, end: int, expected_sn: int) -> None:
        self.pdus += pdus
        self.pdu_bytes += end - self.at
        self.at = self.previous_end = end
        self._expected_sn = expected_sn

    def _frame_one(self, wait: bool) -> bool:
        """Frame the PDU at `at`, or lose step there. False means that more bytes are needed."""
        at = self.at
        if self._must_wait(at + BHS_BYTES, wait):
            return False
        header = self.window.read(at, at + BHS_BYTES)
        if len(header) < 8:
            return self._lose_step(at)
        opcode = header[0] & 0x3F
        logs_in = self.in_login and opcode in h.LOGINS and (self.pdus > 0 or is_login(header))
        if not logs_in and not self._layout_known(header):
            self.on_boundary = True
            return self._lose_step(at)
        digests = NO_DIGESTS if logs_in else self.digests
        head, data_bytes, size = h.sizes(header, digests)
        body, end = at + head + digests.header, at + size
        if self._must_wait(body, wait):
            return False

        header_digest = self._verdict(at, body) if digests.header else Verdict.NONE
        if header_digest == Verdict.BAD:
            return self._fault("bad-header-digest")
        if not self._acceptable(header):
            if opcode not in h.VENDOR_OPCODES or size > _MAX_VENDOR_BYTES:
                return self._fault("framing-fault")
            if self._must_wait(end + BHS_BYTES, wait):
                return False
            if not self._leads_on(header, end):
                return self._fault("framing-fault")

        if self._must_wait(self._wanted_until(opcode, body, end, data_bytes, logs_in), wait):
            return False
        self._read_data(header, body, data_bytes, logs_in)
        data_digest = self._verdict(body, end) if digests.data and data_bytes else Verdict.NONE
        note = notes(self.found_by, BHS_BYTES - len(header), header_digest, data_digest)
        self._log.records += RECORD.pack(at, size, note, header)
        self._step_over(header, size, logs_in)
        return True

    def _wanted_until(
        self, opcode: int, body: int, end: int, data_bytes: int, logs_in: bool
    ) -> int:
        if logs_in:
            return body + min(data_bytes, limits.LOGIN_TEXT_BYTES)
        if self.digests.data or (self._log.on_data and opcode in h.CARRY_DISK_DATA):
            return end
        return body + _detail_bytes(opcode, data_bytes)

    def _read_data(self, header: bytes, body: int, data_bytes: int, logs_in: bool) -> None:
        """Pass on whatever somebody wants of the AHS and the data."""
        at, opcode, log, window = self.at, header[0] & 0x3F, self._log, self.window
        if logs_in:
            text = window.read(body, body + min(data_bytes, limits.LOGIN_TEXT_BYTES))
            self._login.add(header, text, intact=at == self.previous_end)
        elif opcode == h.COMMAND and header[4]:
            log.details[at] = window.read(at + BHS_BYTES, at + BHS_BYTES + 4 * header[4])
        elif wanted := _detail_bytes(opcode, data_bytes):
            log.details[at] = window.read(body, body + wanted)
        if log.on_data and data_bytes and opcode in h.CARRY_DISK_DATA:
            spans = window.spans(body, body + data_bytes)
            log.on_data(at, [(position - body, data) for position, data in spans])

    def _leads_on(self, header: bytes, end: int) -> bool:
        """A vendor's header may hold anything, so only what follows it can vouch for it."""
        sender, following = h.sender_of(header[0]), self.window.read(end, end + BHS_BYTES)
        if sender != self.sender or len(following) < 8:
            return sender == self.sender and self.reach == end
        is_vendors = following[0] & 0x3F in h.VENDOR_OPCODES
        return h.can_follow(following, sender, None if is_vendors else self._expected_sn)

    def _must_wait(self, position: int, wait: bool) -> bool:
        self._needed = position if wait and self.reach < position else 0
        return bool(self._needed)

    def _layout_known(self, header: bytes) -> bool:
        trusted_until = self.data_trusted_until if any(header[5:8]) else self.header_trusted_until
        return self.at < min(trusted_until, self.header_trusted_until)

    def _verdict(self, start: int, end: int) -> Verdict:
        covered = self.window.read(start, end)
        if len(covered) < end - start:
            return Verdict.UNCHECKED
        return Verdict.GOOD if digest_matches(covered) else Verdict.BAD

    def _acceptable(self, header: bytes) -> bool:
        sender = h.sender_of(header[0]) if self.sender is None else self.sender
        if not self.pdus and self.found_by == FoundBy.START:
            return is_login(header) or is_plausible(header)
        if h.can_follow(header, sender, self._expected_sn):
            return True
        return h.can_follow(header, sender, None) and is_plausible(header)

    def _step_over(self, header: bytes, size: int, logs_in: bool) -> None:
        if self.in_login:
            self.in_login, self.login_end = logs_in, self.at + size * logs_in
        self.sender = h.sender_of(header[0])
        if header[0] & 0x3F not in h.VENDOR_OPCODES:
            self.recent.append(header)
            numbered = len(header) >= 32 and header[0] & 0x3F != h.LOGIN_REQUEST
            self._expected_sn = int.from_bytes(header[28:32]) if numbered else None
        self.pdus += 1
        self.pdu_bytes += size
        self.at = self.previous_end = self.at + size
        self.found_by = FoundBy.LENGTH

    def _fault(self, kind: str) -> bool:
        # Under a layout that is only a guess, it is the guess that failed.
        if self.header_trusted_until == ENDLESS:
            self._log.faults.append((self.at, kind))
        self.faults += 1
        return self._lose_step(self.at + 1)

    def _lose_step(self, search_from: int) -> bool:
        self.at, self.in_step = search_from, False
        return True
