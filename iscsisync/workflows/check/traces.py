"""Find the traces that `check` is given: files, and the captures in folders."""

from collections.abc import Collection, Iterator
from pathlib import Path

from iscsisync.capture.formats.detect import CAPTURE_NAME
from iscsisync.capture.formats.unsupported import ArchiveError
from iscsisync.capture.reader import holds_capture
from iscsisync.common.errors import CaptureError
from iscsisync.common.warnings import WarningMessage
from iscsisync.workflows.check.baseline import trace_key


class Traces:
    def __init__(self, names: list[str], baseline: Path | None, known: Collection[str]) -> None:
        """`known` has the keys of the baseline's traces."""
        self._baseline, self._known = baseline, known
        self.paths: dict[str, str] = {}  # by key
        self.gone: list[str] = []  # the keys of captures that have vanished from their folders
        self.warnings: list[WarningMessage] = []
        for name in names:
            is_folder = name != "-" and Path(name).is_dir()
            paths = list(self._in_folder(Path(name))) if is_folder else [Path(name)]
            if not paths:
                raise CaptureError(f"the folder {name} holds no capture; check the path")
            self.paths |= {self._key(path): str(path) for path in paths}

    def _key(self, path: Path) -> str:
        return trace_key(path, self._baseline) if self._baseline else str(path)

    def _in_folder(self, folder: Path) -> Iterator[Path]:
        for path in _files_under(folder):
            # A file that should be a capture is checked even if it is empty or garbled, and so
            # fails.
            named = self._key(path) in self._known or CAPTURE_NAME.search(path.name)
            try:
                if named or holds_capture(str(path)):
                    yield path
            except ArchiveError as error:
                self.warnings.append(WarningMessage("archive-skipped", f"not checked: {error}"))
        prefix = self._key(folder / "x")[:-1]
        for key in self._known:
            inside = key.startswith(prefix) and not key.removeprefix(prefix).startswith("../")
            if inside and self._baseline and not (self._baseline.parent / key).exists():
                self.gone.append(key)
                self.warnings.append(
                    WarningMessage(
                        "trace-gone", f"{key} is in the baseline but no longer in {folder}"
                    )
                )


def _files_under(folder: Path, above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """Yield the files under a folder, except dot files. Links are followed, but not in loops."""
    if folder.resolve() not in above:
        for path in sorted(path for path in folder.iterdir() if not path.name.startswith(".")):
            if path.is_dir():
                yield from _files_under(path, above | {folder.resolve()})
            elif path.is_file():
                yield path
