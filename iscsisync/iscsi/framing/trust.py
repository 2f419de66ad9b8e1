"""Which digests a stream has, and how far that can be believed."""

from typing import NamedTuple

from iscsisync.iscsi.header import NO_DIGESTS, Digests


class Trust(NamedTuple):
    """`digests` is right for headers, and for data, up to these positions; NEVER means for good."""

    digests: Digests = NO_DIGESTS
    headers_until: int = 0
    data_until: int = 0
