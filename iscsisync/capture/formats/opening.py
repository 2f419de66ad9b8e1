"""Open an input file or standard input, with a clear error if that fails."""

import io
import os
import sys
from typing import Any

from iscsisync.common.errors import CaptureError


class Reopening(io.RawIOBase):
    """A file that is reopened for each read, so that the limit on open files never applies."""

    def __init__(self, path: str) -> None:
        self._path, self._position = path, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        size = os.path.getsize(self._path) if whence == os.SEEK_END else 0
        position = offset + (self._position if whence == os.SEEK_CUR else size)
        if position < 0:
            raise OSError("a position before the start of the file")
        self._position = position
        return position

    def readinto(self, target: Any) -> int:
        with open_file(self._path) as file:
            file.seek(self._position)
            size = file.readinto(target) or 0
        self._position += size
        return size


def open_file(path: str) -> io.FileIO:
    try:
        if path != "-":
            return io.FileIO(path)
        if sys.stdin is None or sys.stdin.isatty():
            raise CaptureError("nothing is piped to standard input; pipe a capture or name a file")
        return io.FileIO(sys.stdin.fileno(), closefd=False)
    except OSError as error:
        raise CaptureError(_why_not(path, error)) from error


def _why_not(path: str, error: OSError) -> str:
    """Return why a file cannot be opened. Windows gives wrong causes for folders and wildcards."""
    if os.path.isdir(path):
        return f"{path} is a folder; name the files in it, as in {os.path.join(path, '*')}"
    is_pattern = {"*", "?"} & set(path) and not os.path.lexists(path)
    if is_pattern or isinstance(error, FileNotFoundError):
        return f"{path}: no such file; check the path"
    return f"{path}: {error.strerror or error}; check the path and its permissions"


def is_regular(path: str) -> bool:
    """Return False for a pipe or a device, which can be read only once."""
    return path != "-" and (os.path.isfile(path) or os.path.isdir(path) or not os.path.exists(path))
