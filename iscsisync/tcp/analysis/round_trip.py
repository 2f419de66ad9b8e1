"""Follow the time from the capture point to a receiver and back, which a new route can raise."""

import numpy as np

from iscsisync.common.columns import NEVER, Array, changes, each, following

_WINDOW_NS = 4 * 10**8
_LEAST_RISE_NS = 2 * 10**6
_REMEMBERED_WINDOWS = 10  # a rise is forgotten if no prompt ACK confirms it for this long


class RecentTrips:
    def __init__(self) -> None:
        # By stream ID, while its ACKs are slow: since which window, the last window with a prompt
        # ACK, and that ACK's delay.
        self._risen: dict[int, tuple[int, int, int]] = {}

    def forget(self, stream_ids: list[int]) -> None:
        for stream_id in stream_ids if self._risen else ():
            self._risen.pop(stream_id, None)

    def at(
        self, stream_id: Array, time_ns: Array, delay_ns: Array, is_prompt: Array, least_ns: Array
    ) -> Array:
        """Return the time from the capture point to each PDU's receiver and back.

        `delay_ns` is the delay of the PDU's ACK, and `least_ns` the least such time ever seen. The
        time has risen when all ACKs have been slow for a while, including the prompt ones, which
        waited neither for a timer nor for an answer.
        """
        is_slow = delay_ns >= 2 * least_ns + _LEAST_RISE_NS
        if not (len(time_ns) and (self._risen or np.any(is_slow & is_prompt))):
            return least_ns
        window, trip_ns = time_ns // _WINDOW_NS, least_ns.copy()
        first = np.flatnonzero(changes(stream_id, window))
        for low, high, stream, now, are_all_slow, quickest_ns, prompt_ns in each(
            first,
            following(first, len(window)),
            stream_id[first],
            window[first],
            np.logical_and.reduceat(is_slow, first),
            np.minimum.reduceat(delay_ns, first),
            np.minimum.reduceat(np.where(is_prompt, delay_ns, NEVER), first),
        ):
            since, confirmed, risen_ns = self._risen.pop(stream, (now, 0, 0))
            if prompt_ns < NEVER:
                confirmed, risen_ns = now, prompt_ns
            if are_all_slow and now - confirmed <= _REMEMBERED_WINDOWS:
                self._risen[stream] = since, confirmed, risen_ns
                if now > since:
                    trip_ns[low:high] = min(risen_ns, quickest_ns)
        return trip_ns
