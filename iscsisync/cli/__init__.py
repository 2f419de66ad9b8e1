"""The command line: one module per command, with options in and text out.

A command imports its workflow only when it runs, so that `--help` does not wait for NumPy.
"""

import gc
import os


def run() -> None:
    # We multiply no matrices, and each thread that OpenBLAS starts costs time and address space.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # After freeing a piece this large, glibc reuses smaller ones instead of mapping each afresh.
    bytes(31 << 20)
    gc.set_threshold(2_000_000, 20, 100)  # there are many objects and few cycles
    if gc.get_freeze_count():  # an earlier run in this process has left its garbage
        gc.unfreeze()
        gc.collect()
    try:
        from iscsisync.cli.main import main

        main()
    except KeyboardInterrupt:
        raise SystemExit(130) from None
