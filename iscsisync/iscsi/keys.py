"""The keys of login and text PDUs that hold no secret (RFC 7143 section 13, and RFC 3720)."""

import re

SETTINGS = frozenset(
    """
    AuthMethod HeaderDigest DataDigest MaxConnections InitialR2T ImmediateData MaxBurstLength
    MaxRecvDataSegmentLength FirstBurstLength DefaultTime2Wait DefaultTime2Retain MaxOutstandingR2T
    DataPDUInOrder DataSequenceInOrder ErrorRecoveryLevel OFMarker IFMarker OFMarkInt IFMarkInt
    TaskReporting iSCSIProtocolLevel RDMAExtensions
    """.split()  # noqa: SIM905
)
_NAMES = """
    InitiatorName InitiatorAlias TargetName TargetAlias TargetAddress TargetPortalGroupTag
    SessionType SendTargets
""".split()  # noqa: SIM905
_SAFE = [f"{key}=".encode() for key in (*SETTINGS, *_NAMES)]
_OF_A_SECRET = re.compile(rb"(CHAP_[AINCR]|(SRP|KRB)_\w{1,8}|X[-#][\w.-]{1,61})=")


def without_secrets(text: bytes) -> bytes:
    """Return login text with zeros in place of all but the safe pairs and known secrets' keys."""
    pairs = []
    for pair in text.split(b"\0"):
        kept = pair
        if not any(pair.startswith(key) or key.startswith(pair) for key in _SAFE):
            key = _OF_A_SECRET.match(pair)
            kept = key[0] if key else b""
        pairs.append(kept.ljust(len(pair), b"\0"))
    return b"\0".join(pairs)
