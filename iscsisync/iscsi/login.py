"""Follow the login (RFC 7143 sections 6 and 13) for what the two sides agreed."""

import re
from functools import lru_cache

from iscsisync.common import limits
from iscsisync.common.text import printable
from iscsisync.iscsi import header as h
from iscsisync.iscsi.header import INITIATOR, TARGET

# The keys of CHAP and the other authentication methods. Their values are never kept.
_SECRET = re.compile(r"CHAP|SRP_|KRB_|SPKM|secret|password", re.I)
_PAIR = re.compile(r"([^=]{1,63})=(?!=+$)(.+)", re.S)
_MARKER_KEYS = {INITIATOR: ("OFMarker", "OFMarkInt"), TARGET: ("IFMarker", "IFMarkInt")}
_DEFAULT_MARKER_WORDS = 2048
_DECLARED_BY_EACH = "MaxRecvDataSegmentLength"
# The result functions of section 13. "No" sorts before "Yes", so AND is min and OR is max.
_LEAST = {
    *("MaxBurstLength", "FirstBurstLength", "MaxOutstandingR2T", "MaxConnections"),
    *("ErrorRecoveryLevel", "DefaultTime2Retain", "iSCSIProtocolLevel"),
    *("ImmediateData", "OFMarker", "IFMarker"),
}
_MOST = {"DefaultTime2Wait", "InitialR2T", "DataPDUInOrder", "DataSequenceInOrder"}


class Login:
    """One connection's login. Each side's PDUs must be added in order."""

    def __init__(self) -> None:
        self._said: tuple[dict[str, str], dict[str, str]] = ({}, {})
        self._turn: tuple[dict[str, int], dict[str, int]] = ({}, {})  # when each key was sent
        self._turns = [0, 1]  # the turn of each side's next PDU
        self.isid = b""
        self.cid: int | None = None
        self.tsih: int | None = None  # as the target confirms it
        self.joins = False  # the connection joins an existing session
        self._unended = [b"", b""]  # a pair that goes on in the next PDU
        self._text_bytes = [0, 0]
        self.seen = [False, False]
        self.whole = [True, True]  # none of that side's text was lost
        self.succeeded = self.too_long = False
        self.repeated: dict[int, str] = {}  # by sender: the first key that it sent twice

    def add(self, header: bytes, text: bytes, *, intact: bool) -> None:
        """Add a login PDU. `text` may be truncated. `intact` says that no earlier PDU is lost."""
        sender = h.sender_of(header[0])
        self.seen[sender] = True
        self.isid, flags = header[h.ISID], h.read(header, "flags") or 0
        if sender == TARGET:
            self.tsih = h.read(header, "tsih")
        else:
            self.joins, self.cid = bool(h.read(header, "tsih")), h.read(header, "cid")
        if sender == TARGET and h.ends_login(flags):
            self.succeeded = not h.read(header, "status_class")
        _, declared, _ = h.sizes(header, h.NO_DIGESTS)
        room = max(0, limits.LOGIN_TEXT_BYTES - self._text_bytes[sender])
        self._text_bytes[sender] += declared
        self.too_long |= declared > room
        text, unended = text[:room], self._unended[sender] if intact else b""
        complete = len(text) == declared
        self.whole[sender] &= intact and complete
        *pairs, rest = (unended + text).split(b"\0")
        continues = flags & h.TEXT_CONTINUES
        self._unended[sender] = rest if complete and continues else b""
        for pair in [*pairs, rest] if complete and not continues else pairs:
            if parsed := _parse_pair(pair):
                key, value = parsed
                if key in self._said[sender] and key != "TargetAddress":
                    self.repeated.setdefault(sender, key)
                self._said[sender][key], self._turn[sender][key] = value, self._turns[sender]
        self._turns[sender] += 2

    def digest_bytes(self, key: str) -> int | None:
        """Return 4 or 0 for HeaderDigest or DataDigest, or None if the capture does not show."""
        offers = [said[key].split(",") for said in self._said if key in said]
        if any("CRC32C" not in offer for offer in offers) or self._left_unsaid(key):
            return 0
        answered = len(offers) == 2 or key in self._said[TARGET]
        return 4 if answered and ["CRC32C"] in offers else None

    def marker_interval(self, sender: int) -> int | None:
        """Return the bytes between that sender's markers: 0 for none, None if not known."""
        switch, interval = _MARKER_KEYS[sender]
        answers = [said[switch] for said in self._said if switch in said]
        values = [said[interval] for said in reversed(self._said) if interval in said]
        if any(a != "Yes" for a in answers) or "Reject" in values or self._left_unsaid(switch):
            return 0
        if switch not in self._said[TARGET]:
            return None
        numbers = (_number(value) for value in values)
        return 4 * next((n for n in numbers if 0 < n < 65536), _DEFAULT_MARKER_WORDS)

    def keys(self) -> dict[str, str]:
        """Return each key's negotiated value, safe to print. An unanswered key keeps its offer."""
        keys = {}
        for sender, said in enumerate(self._said):
            for key, value in said.items():
                if key == _DECLARED_BY_EACH:
                    keys[f"{h.SENDERS[sender].title()}{key}"] = value
                else:
                    keys[key] = self._agreed(key) if key in keys else value
        return keys

    def number(self, key: str) -> int:
        """Return the outcome of a key that is a number, or 0 if the capture does not show it."""
        return _number(self.keys().get(key, ""))

    @property
    def is_discovery(self) -> bool:
        return self.said("SessionType") == "Discovery"

    def said(self, key: str) -> str | None:
        """Return the value of a key that only one side declares, such as a name."""
        return self._said[INITIATOR].get(key) or self._said[TARGET].get(key)

    def said_by(self, sender: int, key: str) -> str | None:
        """Return the value that one side gave a key."""
        return self._said[sender].get(key)

    @property
    def offers_chap(self) -> bool:
        return "CHAP" in (self.said_by(INITIATOR, "AuthMethod") or "")

    def _agreed(self, key: str) -> str:
        """Return the negotiated value of a key that both sides have sent."""
        offer, answer = self._said[INITIATOR][key], self._said[TARGET][key]
        if offer == answer:
            return offer
        if self._turn[TARGET][key] < self._turn[INITIATOR][key]:
            offer, answer = answer, offer
        if key in _LEAST or key in _MOST:
            choose = min if key in _LEAST else max
            if {offer, answer} <= {"Yes", "No"}:
                return choose(offer, answer)
            if offer[0].isdecimal() and answer[0].isdecimal():
                return choose(answer, offer, key=_number)
        return offer if "," in answer or "~" in answer else answer

    def _left_unsaid(self, key: str) -> bool:
        """Return whether the target's whole login omits a key, so that its default applies."""
        return self.succeeded and self.whole[TARGET] and key not in self._said[TARGET]


def values_in(text: bytes, key: str) -> list[str]:
    """Return a key's values in some text, of which the last pair may be cut short."""
    pairs = map(_parse_pair, text.split(b"\0")[:-1])
    return [pair[1] for pair in pairs if pair and pair[0] == key]


@lru_cache(maxsize=256)
def _parse_pair(pair: bytes) -> tuple[str, str] | None:
    """Return the key and the value; None for a secret, or text that begins inside a value."""
    match = _PAIR.fullmatch(pair.decode(errors="backslashreplace"))
    if not match or _SECRET.search(match[1]):
        return None
    is_vendors = match[1].startswith(("X-", "X#"))  # a vendor's key may hold a secret too
    return printable(match[1]), "(not shown)" if is_vendors else printable(match[2])


def _number(text: str) -> int:
    try:
        return int(text, 16 if text[:2].lower() == "0x" else 10)
    except ValueError:
        return 0
