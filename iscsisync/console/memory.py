"""Have a second core fetch a large capture's memory while the first loads the code.

The system supplies each page at its first use, which is slow on a virtual machine. Once the pages
have been used and freed, glibc keeps them for the next arrays.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from iscsisync.console.terminal import total_bytes

_PIECES, _PIECE_BYTES = 3, 24 << 20  # each below the size that `cli.run` has glibc keep


@contextmanager
def fetched_meanwhile(paths: Iterable[str]) -> Iterator[None]:
    if total_bytes(paths) < _PIECES * _PIECE_BYTES:
        yield
        return
    from mmap import PAGESIZE

    import numpy as np

    from iscsisync.capture.background import Background

    pieces = [np.empty(_PIECE_BYTES, np.uint8) for _ in range(_PIECES)]

    def use_each_page() -> None:
        for piece in pieces:
            piece[::PAGESIZE] = 0

    job = Background().start(use_each_page)
    yield
    job.result()
    pieces.clear()
