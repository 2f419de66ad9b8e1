"""Handle Ctrl-C during a live capture: the first ends the input, and the second the program."""

import io
import select
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_POLL_S, _GRACE_S = 0.1, 0.5  # the grace lets the capture tool flush its output
_pressed_at: list[float] = []


@contextmanager
def ends_pipes(is_wanted: bool) -> Iterator[None]:
    """Within this context, the first Ctrl-C makes `read_into` report the end of its pipe."""
    is_ours = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not (is_wanted and is_ours and threading.current_thread() is threading.main_thread()):
        yield
        return

    def note(_number: int, _frame: object) -> None:
        _pressed_at.append(time.monotonic())
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        _pressed_at.clear()


def was_pressed() -> bool:
    return bool(_pressed_at)


def read_into(pipe: io.RawIOBase, target: memoryview) -> int | None:
    """Read from a pipe until Ctrl-C. Windows cannot poll a pipe, so there the read blocks."""
    while not (_pressed_at and time.monotonic() > _pressed_at[0] + _GRACE_S):
        if sys.platform == "win32" or select.select([pipe], [], [], _POLL_S)[0]:
            return pipe.readinto(target)
    return 0
