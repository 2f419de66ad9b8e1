"""CRC32C, the checksum of iSCSI's digests."""

import warnings
from collections.abc import Callable

# Without its compiled module, this library warns on import. That warning is suppressed here, and
# iscsisync gives its own only for a capture that uses digests.
with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
    import google_crc32c

crc32c: Callable[[bytes], int] = google_crc32c.value
IS_COMPILED: bool = google_crc32c.implementation == "c"
