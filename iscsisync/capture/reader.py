"""Open what the user named, and read it as one capture."""

import io
import os
import re
import stat
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import chain

from iscsisync.base.errors import CaptureError
from iscsisync.base.notices import Notice
from iscsisync.base.text import count
from iscsisync.capture.detect import Member, NotCaptureError, unwrap
from iscsisync.capture.frames import Batch, DamageError
from iscsisync.capture.merge import merge
from iscsisync.capture.source import file_source

Progress = Callable[[int], None]  # told of each read's size in bytes


class CaptureReader:
    """Iterate for the batches; afterwards the attributes say how the reading went."""

    def __init__(self, paths: Sequence[str], progress: Progress | None = None) -> None:
        if not paths:
            raise CaptureError("no capture was given; name at least one file")
        if paths.count("-") > 1:
            raise CaptureError("standard input can be read only once; give - once")
        self._paths = paths
        self._progress = progress or _unreported
        self._damage: CaptureError | None = None
        self.notices: list[Notice] = []
        self.partial = False
        self.has_times = True
        self.packets = 0
        self.first_ns: int | None = None
        self.last_ns: int | None = None

    def __iter__(self) -> Iterator[Batch]:
        with ExitStack() as stack:
            members = [(path, m) for path in self._filled() for m in self._members(path, stack)]
            one = len(members) == 1
            for batch in self._guarded(members[0][1]) if one else merge(self._by_time(members)):
                first, last = int(batch.frames.time_ns.min()), int(batch.frames.time_ns.max())
                self.first_ns = first if self.first_ns is None else min(first, self.first_ns)
                self.last_ns = max(last, self.last_ns or 0)
                self.packets += len(batch.frames)
                yield batch
        if self._damage and not self.packets:
            raise self._damage

    def _filled(self) -> Sequence[str]:
        """A ring buffer's newest file may still be empty, which is no reason to refuse the rest."""
        empty = {path for path in self._paths if os.path.isfile(path) and not os.path.getsize(path)}
        if not empty or empty == set(self._paths):
            return self._paths
        message = f"skipped {count(len(empty), 'empty file')}, such as {min(empty)}"
        self.notices.append(Notice("empty-file", message))
        return [path for path in self._paths if path not in empty]

    def _members(self, path: str, stack: ExitStack) -> list[Member]:
        """A pipe or an archive stays open; a plain file is opened again when its turn comes."""
        with ExitStack() as own:
            file = own.enter_context(_open(path))
            regular = path != "-" and stat.S_ISREG(os.fstat(file.fileno()).st_mode)
            source = file_source(file, _unreported if regular else self._progress)
            name = "standard input" if path == "-" else path
            members = unwrap(name, source, own, file if regular else None)
            if regular and not members[0].rereadable:
                return [Member(path, partial(self._read_file, path), True)]
            stack.push(own.pop_all())
            return members

    def _read_file(self, path: str) -> Iterator[Batch]:
        with ExitStack() as stack:
            file = stack.enter_context(_open(path))
            source = file_source(file, lambda size: self._progress(size))
            seekable = stack.enter_context(io.BufferedReader(_open(path)))
            yield from unwrap(path, source, stack, seekable)[0].read()

    def _by_time(self, members: list[tuple[str, Member]]) -> list[tuple[int, Iterator[Batch]]]:
        files, others, refusals = [], list[CaptureError](), list[CaptureError]()
        progress, self._progress = self._progress, _unreported
        for path, member in sorted(members, key=lambda pair: _natural_order(pair[1].name)):
            batches = self._guarded(member)
            try:
                first = next(batches, None)
            except CaptureError as error:
                if member.name == path:
                    raise
                # An archive may hold other things beside its captures.
                (others if isinstance(error, NotCaptureError) else refusals).append(error)
                continue
            if first is not None:
                rest = self._guarded(member) if member.rereadable else chain([first], batches)
                files.append((first.frames.time_ns[[0, -1]].tolist(), rest))
        self._progress = progress
        if len(others) + len(refusals) == len(members):
            raise (refusals + others)[0]
        if others:
            message = f"skipped {count(len(others), 'file')} in the zip: {others[0]}"
            self.notices.append(Notice("zip-member-skipped", message))
        for refusal in refusals:
            self.partial = True
            self.notices.append(Notice("damaged-file", f"the result is partial: {refusal}"))
        return [(times[0], rest) for times, rest in sorted(files, key=lambda file: file[0])]

    def _guarded(self, member: Member) -> Iterator[Batch]:
        try:
            for batch in member.read():
                if self.has_times and not batch.has_times:
                    self.has_times = False
                    message = f"{member.name} has packets with no time, so no latency is known"
                    self.notices.append(Notice("no-times", message))
                yield batch
        except DamageError as damage:
            where = f"{member.name}: {damage}, at byte {damage.offset:,}"
            code = "truncated-file" if damage.truncated else "damaged-file"
            self.notices.append(Notice(code, f"{where}; the result is partial, up to there"))
            self.partial = True
            if not damage.truncated:
                self._damage = CaptureError(f"{where}; copy or record the file again")


def _unreported(_size: int) -> None:
    """Progress that nobody watches."""


def _natural_order(name: str) -> list[str]:
    """Orders ring-buffer files that begin in the same clock tick: trace9 before trace10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def _open(path: str) -> io.FileIO:
    try:
        if path != "-":
            return io.FileIO(path)
        if sys.stdin is None or sys.stdin.isatty():
            raise CaptureError("nothing is piped to standard input; pipe a capture or name a file")
        return io.FileIO(sys.stdin.fileno(), closefd=False)
    except FileNotFoundError as error:
        raise CaptureError(f"{path}: no such file; check the path") from error
    except IsADirectoryError as error:
        hint = os.path.join(path, "*")
        raise CaptureError(f"{path} is a folder; name the files in it, as in {hint}") from error
    except OSError as error:
        cause = error.strerror or error
        raise CaptureError(f"{path}: {cause}; check the path and its permissions") from error
