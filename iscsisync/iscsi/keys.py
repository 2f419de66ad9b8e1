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
_VALUE = re.compile(rb"[^\x00-\x1f]{0,255}")  # RFC 7143 section 6.1
_OF_A_SECRET = re.compile(rb"(CHAP_[AINCR]|(SRP|KRB)_\w{1,8}|X[-#][\w.-]{1,61})=")


def without_secrets(text: bytes) -> bytes:
    """Return login text in which every key and value that may be secret is overwritten with zeros.

    The name of a known secret key, such as CHAP_R, is kept.
    """
    pairs = []
    *whole, last = text.split(b"\0")
    for pair in (*whole, last):
        key, equals, value = pair.partition(b"=")
        is_safe = key + equals in _SAFE and _VALUE.fullmatch(value)
        is_unfinished = pair is last and any(safe.startswith(pair) for safe in _SAFE)
        kept = pair
        if not (is_safe or is_unfinished):
            secret = _OF_A_SECRET.match(pair)
            kept = secret[0] if secret else b""
        pairs.append(kept.ljust(len(pair), b"\0"))
    return b"\0".join(pairs)
