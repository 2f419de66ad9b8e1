"""The command line."""

import os


def run() -> None:
    # We multiply no matrices, and each thread that OpenBLAS starts costs time and address space.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        from iscsisync.cli.main import main

        main()
    except KeyboardInterrupt:
        raise SystemExit(130) from None
