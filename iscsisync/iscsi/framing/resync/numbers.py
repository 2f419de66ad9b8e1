"""Use sequence numbers and task tags to tell a connection's headers from look-alikes in data."""

from collections.abc import Sequence
from typing import NamedTuple

from iscsisync.iscsi import header as h
from iscsisync.tcp.positions import serial_difference

_UNSEEN_COMMANDS = 4096  # this many may be outstanding, or on the session's other connections
_STALE = 256  # a queued PDU may carry an `expected_sn` this much older than the one before it
_DISTINCTIVE = 1 << 16  # counters and tags below this are too common to identify anything
_PEER_LAG = 1 << 20
_UNNUMBERED = (h.DATA_OUT, h.SNACK, h.NOP_OUT, h.NOP_IN, h.R2T)  # these need not take a number
_OWN, _OWN_END = h.reader("first", "flags", "own_sn"), h.end_of("own_sn")


class Numbers(NamedTuple):
    """A sender's counters, as some headers show them. A counter that they do not show is None."""

    sender: int
    own: int | None = None
    expected: int | None = None
    tag: int | None = None

    def then(self, later: "Numbers") -> "Numbers":
        """Return these counters, updated with those of later headers."""
        return Numbers(
            later.sender,
            self.own if later.own is None else later.own,
            self.expected if later.expected is None else later.expected,
            self.tag if later.tag is None else later.tag,
        )

    def admits(self, later: "Numbers", distance: int, *, counting: bool, vouched: bool) -> bool:
        """Return whether `later` can come from the same sender after `distance` unseen bytes.

        `counting` says that this sender has been seen to advance its own number. `vouched` says
        that other evidence, such as a known tag, supports `later`.
        """
        if later.sender != self.sender:
            return False
        most = distance // h.BHS_BYTES + _UNSEEN_COMMANDS
        fits = 0  # 2 is enough: one distinctive counter, or both counters
        if self.own is not None and later.own is not None:
            least = 1 if counting else 0
            if not least <= serial_difference(later.own, self.own) <= most:
                return False
            fits += 2 if self.own >= _DISTINCTIVE else 1
        if self.expected is not None and later.expected is not None:
            stale = _STALE if fits else 0
            if not -stale <= serial_difference(later.expected, self.expected) <= most:
                return False
            fits += 2 if self.expected >= _DISTINCTIVE else 1
        if fits >= 2 or vouched:
            return True
        if self.tag is None or later.tag is None:
            return fits > 0
        return abs(serial_difference(later.tag, self.tag)) < _DISTINCTIVE

    def answers(self, peer: "Numbers") -> bool:
        """Return whether these counters fit the other direction of the peer's connection."""
        return (
            self.sender != peer.sender
            and _near(self.own, peer.expected)
            and _near(self.expected, peer.own)
        )


def _near(first: int | None, other: int | None) -> bool:
    return first is None or other is None or abs(serial_difference(first, other)) < _PEER_LAG


def own_number(header: bytes) -> int | None:
    """Return the CmdSN or StatSN that a PDU takes, if it takes one."""
    opcode = h.opcode_of(header)
    if opcode in _UNNUMBERED or len(header) < _OWN_END:
        return None
    first, flags, own_sn = _OWN(header)
    if opcode == h.LOGIN_REQUEST:  # it shows the first CmdSN
        return own_sn - 1
    # An immediate request shows a CmdSN without taking it, perhaps ahead of queued commands.
    if h.sender_of(opcode) == h.INITIATOR and first & h.IMMEDIATE:
        return None
    return None if opcode == h.DATA_IN and not flags & h.HAS_STATUS else own_sn


def heard_number(header: bytes) -> int | None:
    """Return a header's ExpStatSN or ExpCmdSN. A login request has no valid ExpStatSN."""
    return None if h.opcode_of(header) == h.LOGIN_REQUEST else h.read(header, "expected_sn")


def summarise(headers: Sequence[bytes]) -> Numbers | None:
    """Return the sender's counters after these headers, or None if there are no headers."""
    if not headers:
        return None
    own = expected = tag = None
    for header in reversed(headers):
        if own is None:
            own = own_number(header)
        if expected is None:
            expected = heard_number(header)
        # A login's tag says nothing about the commands' tags: on Linux it rises by 2**24.
        is_login = h.opcode_of(header) == h.LOGIN_REQUEST
        if tag is None and h.read(header, "tag") != h.NO_TAG and not is_login:
            tag = h.read(header, "tag")
        if not (own is None or expected is None or tag is None):
            break
    return Numbers(h.sender_of(headers[-1][0]), own, expected, tag)
