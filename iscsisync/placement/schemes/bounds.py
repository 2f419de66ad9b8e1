"""The two bounds: `in-order` is the worst that a receiver can do, and `ideal` the best."""

import numpy as np

from iscsisync.common.columns import ALWAYS, Array
from iscsisync.common.trace import Trace
from iscsisync.placement.scheme import Receiving, Scheme, Settings


def always(trace: Trace, _settings: Settings) -> Array:
    return np.full(len(trace.pdus), ALWAYS, np.int64)


def every_start(_stream: Receiving, start: int, _end: int) -> int:
    return start


IN_ORDER = Scheme("in-order", None)
IDEAL = Scheme("ideal", always, announces=every_start)
