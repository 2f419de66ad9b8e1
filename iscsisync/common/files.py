"""Write output files so that each is either complete or absent."""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, BinaryIO

from iscsisync.common.errors import IscsisyncError

STANDARD_OUTPUT = Path("/dev/stdout")  # this stands for standard output on Windows too
_FSCTL_SET_SPARSE = 0x900C4
_SPARSE_PROBE_BYTES = 64 << 20


@contextmanager
def atomic_write(path: Path, most_mode: int = 0o666) -> Iterator[BinaryIO]:
    """Open a temporary file that replaces `path` on success. A failure leaves `path` unchanged.

    The file gets no permission that `most_mode` lacks.
    """
    try:
        if path == STANDARD_OUTPUT:
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()
            return
        if path.exists() and not path.is_file():  # a device or a pipe must not be replaced
            with path.open("wb") as file:
                yield file
            return
        target = Path(os.path.realpath(path))
        draft = target.with_name(f".{target.name}.{os.getpid()}.partial")
        try:
            with draft.open("wb") as file:
                if target.exists():  # set the mode before any data is written
                    shutil.copymode(target, draft)
                if draft.stat().st_mode & 0o666 & ~most_mode:
                    draft.chmod(draft.stat().st_mode & most_mode)
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise write_error(path, error) from error


def mode_for_copies(inputs: Iterable[str]) -> int:
    """Return the widest permissions for a file with the inputs' data. A pipe counts as private."""
    mode = 0o666
    for name in inputs:
        mode &= os.stat(name).st_mode if os.path.isfile(name) else 0
    return mode | 0o600


def write_error(path: Path, error: OSError) -> IscsisyncError:
    return IscsisyncError(
        f"cannot write {path}: {error.strerror or error}; choose a writable place with enough room"
    )


def make_sparse(file: IO[bytes]) -> bool:
    """Mark a file as sparse, which only Windows requires. Return False if the system refuses."""
    if sys.platform != "win32":
        return True
    import ctypes
    import msvcrt

    handle, returned = ctypes.c_void_p(msvcrt.get_osfhandle(file.fileno())), ctypes.c_ulong()
    arguments = (None, 0, None, 0, ctypes.byref(returned), None)
    return bool(ctypes.windll.kernel32.DeviceIoControl(handle, _FSCTL_SET_SPARSE, *arguments))


def holds_sparse_files(folder: Path) -> bool:
    with tempfile.TemporaryFile(dir=folder) as probe:
        if not make_sparse(probe):
            return False
        probe.truncate(_SPARSE_PROBE_BYTES)
        blocks: int = getattr(os.fstat(probe.fileno()), "st_blocks", 0)  # absent on Windows
    return 512 * blocks < _SPARSE_PROBE_BYTES
