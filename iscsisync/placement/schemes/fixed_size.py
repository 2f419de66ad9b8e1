"""Every message the same size, so that each start is known in advance.

It is scored on a stream of its own (`simulation.recut.fixed_size`), whose growth is its cost.
"""

from iscsisync.placement.scheme import Scheme
from iscsisync.placement.schemes.bounds import always, every_start

SCHEME = Scheme("fixed-size", always, announces=every_start)
