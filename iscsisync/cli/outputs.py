"""The one guard that stops an output from destroying a file. It runs before any work."""

import os
from collections.abc import Iterable
from pathlib import Path

from iscsisync.common.errors import ParameterError
from iscsisync.common.files import STANDARD_OUTPUT

_CAPTURE_OUTPUTS = ("--output", "--write")


def refuse_destroying(outputs: dict[str, Path | None], inputs: Iterable[str] = ()) -> None:
    """Raise ParameterError if an output would replace a file that should be kept.

    That is an input, another output, a read-only file, or a capture unless a capture replaces it.
    `outputs` is keyed by option.
    """
    earlier: dict[str, Path] = {}
    for flag, path in outputs.items():
        if path is None or path == STANDARD_OUTPUT or (path.exists() and not path.is_file()):
            continue
        for other_flag, other in earlier.items():
            if _is_same(str(other), path):
                raise ParameterError(
                    f"{other_flag} and {flag} both name {path}: give each its own file"
                )
        earlier[flag] = path
        if any(_is_same(name, path) for name in inputs):
            raise ParameterError(f"{path} is also an input: choose another name for the output")
        if not path.exists():
            continue
        if not (path.stat().st_mode & 0o222 and os.access(path, os.W_OK)):
            raise ParameterError(f"{path} is read-only: choose another name for {flag}")
        if flag not in _CAPTURE_OUTPUTS and _is_capture(path):
            raise ParameterError(
                f"{path} is a capture, and {flag} would replace it: name the file to write"
            )


def _is_same(name: str, path: Path) -> bool:
    """Return whether a name, where - is standard input, leads to a path that may not exist yet."""
    try:
        return os.path.samestat(os.stat(0 if name == "-" else name), path.stat())
    except OSError:
        return name != "-" and os.path.realpath(name) == os.path.realpath(path)


def _is_capture(path: Path) -> bool:
    from iscsisync.capture.formats.detect import CAPTURE_NAME
    from iscsisync.capture.formats.unsupported import ArchiveError
    from iscsisync.capture.reader import holds_capture

    try:
        return bool(CAPTURE_NAME.search(path.name)) or holds_capture(str(path))
    except ArchiveError:  # it may hold captures
        return True
