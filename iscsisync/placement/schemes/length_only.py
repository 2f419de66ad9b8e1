"""The `length-only` scheme, iSCSI as it is: only the previous header's length locates a PDU."""

import numpy as np

from iscsisync.common.columns import NEVER, Array
from iscsisync.common.trace import Trace
from iscsisync.placement.scheme import Scheme, Settings


def never(trace: Trace, _settings: Settings) -> Array:
    return np.full(len(trace.pdus), NEVER)


SCHEME = Scheme("length-only", never)
