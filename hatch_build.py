"""Compile the simulator's inner loops with mypyc, if ISCSISYNC_COMPILE=1 is set for the build."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

COMPILED = """
    network/link network/loss_model sender/tcp sender/paced sender/fast_forward
    sender/congestion/bbr sender/congestion/control sender/congestion/cubic
    sender/congestion/reno sender/congestion/window
"""
SETUP = """
from mypyc.build import mypycify
from setuptools import setup

extensions = mypycify({files!r}, debug_level="0", group_name="iscsisync.simulation.compiled")
for extension in extensions:
    extension.extra_compile_args += {flags!r}
setup(packages=[], ext_modules=extensions)
"""


class CompileHook(BuildHookInterface):
    @property
    def is_wanted(self):
        return os.environ.get("ISCSISYNC_COMPILE") == "1"

    def dependencies(self):
        return ["mypy==2.5.0", "setuptools", "numpy"] if self.is_wanted else []

    def initialize(self, version, build_data):
        if not self.is_wanted or version == "editable":
            return
        # The work is done in a copy, so that no compiled file shadows the source in a checkout.
        self._folder = tempfile.TemporaryDirectory()
        folder = Path(self._folder.name)
        shutil.copytree(Path(self.root, "iscsisync"), folder / "iscsisync")
        (folder / "mypy.ini").write_text("[mypy]\nfollow_imports = silent\n")
        files = [f"iscsisync/simulation/{name}.py" for name in COMPILED.split()]
        # A fused multiply-add rounds differently, and would change seeded results.
        flags = [] if sys.platform == "win32" else ["-ffp-contract=off"]
        (folder / "setup.py").write_text(SETUP.format(files=files, flags=flags))
        subprocess.run(
            [sys.executable, "setup.py", "build_ext", "--inplace"], cwd=folder, check=True
        )
        for path in (folder / "iscsisync").rglob("*"):
            if path.suffix in (".so", ".pyd"):
                build_data["force_include"][str(path)] = path.relative_to(folder).as_posix()
        build_data.update(pure_python=False, infer_tag=True)

    def finalize(self, version, build_data, artifact_path):
        if hasattr(self, "_folder"):
            self._folder.cleanup()
