"""The `fixed-size` scheme: all messages have one size, so each start is known in advance.

It is scored on a padded copy of the stream, and the added bytes are its overhead.
"""

from iscsisync.placement.scheme import Scheme
from iscsisync.placement.schemes.bounds import always, every_start

SCHEME = Scheme("fixed-size", always, announces=every_start)
