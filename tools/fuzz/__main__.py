"""Fuzz one target with atheris (pip install atheris): python -m tools.fuzz TARGET [SECONDS]

An input that fails is saved as crash-* in the current folder. Make it a test.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["iscsisync"]):
    import iscsisync.api  # noqa: F401
    from tools.fuzz.targets import TARGETS, seeds

if len(sys.argv) < 2 or sys.argv[1] not in TARGETS:
    sys.exit(f"{__doc__}\nTargets: {', '.join(TARGETS)}")
warnings.simplefilter("error", RuntimeWarning)
target, seconds = TARGETS[sys.argv[1]], (*sys.argv[2:], "180")[0]
with tempfile.TemporaryDirectory() as corpus:
    for number, seed in enumerate(seeds(target)):
        Path(corpus, str(number)).write_bytes(seed)
    atheris.Setup(
        [sys.argv[0], corpus, f"-max_total_time={seconds}", "-timeout=20", "-max_len=8192"], target
    )
    atheris.Fuzz()
