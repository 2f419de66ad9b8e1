"""CRC32C, the checksum of iSCSI's digests."""

import warnings
from collections.abc import Callable

# Where it has no compiled form the library warns as it is imported. The user is told in our own
# words instead, and only of a capture that has digests.
with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
    import google_crc32c

crc32c: Callable[[bytes], int] = google_crc32c.value
IS_COMPILED: bool = google_crc32c.implementation == "c"
