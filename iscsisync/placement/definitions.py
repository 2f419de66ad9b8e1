"""What each framing scheme is, in words. This module does not import NumPy, for `--help`."""

from typing import NamedTuple


class Definition(NamedTuple):
    brief: str  # how the scheme finds a PDU, short enough for a table's column
    sentence: str


DEFINITIONS = {
    "in-order": Definition(
        "(worst-case bound)", "Ordinary TCP buffers all behind a hole (worst-case bound)."
    ),
    "length-only": Definition(
        "the previous header", "Only the previous header locates a PDU, as in iSCSI today."
    ),
    "markers": Definition(
        "periodic markers", "A marker at fixed intervals points to the next PDU."
    ),
    "urgent": Definition("urgent ptr (draft)", "Each segment points to its first PDU, as drafted."),
    "urgent-coalesced": Definition(
        "urgent ptr (real)", "One pointer names the newest PDU, as in real TCP."
    ),
    "marker-byte": Definition("a delimiter byte", "A delimiter byte comes before each PDU."),
    "fixed-size": Definition("one message size", "All messages have one size. Only for simulate."),
    "ideal": Definition(
        "(best-case bound)", "Every PDU's start is always known (best-case bound)."
    ),
    "aligned": Definition("segment alignment", "Every segment starts with a header, as in MPA."),
}
