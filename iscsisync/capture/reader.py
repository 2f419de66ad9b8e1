"""Read the files that the user named as one capture."""

import io
import os
import stat
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from itertools import chain
from typing import IO

from iscsisync.capture.formats import interrupt
from iscsisync.capture.formats.detect import Member, is_known, unwrap
from iscsisync.capture.formats.opening import Reopening, open_file
from iscsisync.capture.formats.source import BLOCK_BYTES, MESSAGE_BYTES, Remarks, file_source
from iscsisync.capture.formats.unsupported import ArchiveError, NotCaptureError
from iscsisync.capture.frames import Batch, DamageError
from iscsisync.capture.merge import Origins, merge
from iscsisync.capture.points import File, Point, order_of, points_of
from iscsisync.capture.time_order import MOST_SORTED_BYTES, in_time_order
from iscsisync.common.errors import CaptureError
from iscsisync.common.text import count
from iscsisync.common.warnings import WarningMessage

Progress = Callable[[int], None]  # called with the size of each read in bytes


class CaptureReader:
    """Yields batches of frames. Afterwards its attributes hold the counts and warnings."""

    def __init__(
        self,
        paths: Sequence[str],
        progress: Progress | None = None,
        arrange: Callable[[list[File]], list[Point]] = points_of,
    ) -> None:
        """`arrange` groups several files into capture points, and may shift their clocks."""
        if not paths:
            raise CaptureError("no capture was given; name at least one file")
        if paths.count("-") > 1:
            raise CaptureError("standard input can be read only once; give - once")
        self._paths = paths
        self._progress = progress or _unreported
        self._damage: CaptureError | None = None
        self.warnings: list[WarningMessage] = []
        self.partial = False
        self.has_times = True
        self.least_block_bytes = 0  # may be raised while reading
        self.packets = self.dropped_packets = self._files_in_use = 0
        self._remarks = defaultdict[str, Remarks](Remarks)
        self._arrange = arrange
        self.origins = Origins()
        self.first_ns: int | None = None
        self.last_ns: int | None = None

    def __iter__(self) -> Iterator[Batch]:
        with ExitStack() as stack:
            members = [(path, m) for path in self._filled() for m in self._members(path, stack)]
            batches = self._guarded(members[0][1]) if len(members) == 1 else self._merged(members)
            if len(members) == 1 and _is_small(members[0][0]):
                batches = in_time_order(batches, self.origins)
            for batch in batches:
                first, last = int(batch.frames.time_ns.min()), int(batch.frames.time_ns.max())
                self.first_ns = first if self.first_ns is None else min(first, self.first_ns)
                self.last_ns = max(last, self.last_ns or 0)
                self.packets += len(batch.frames)
                yield batch
        if self._damage and not self.packets:
            raise self._damage
        self._note_remarks()
        if self.origins.are_own and len(members) == 1:
            message = (
                "the file's parts were joined in the wrong order, so it was read in time order"
            )
            self.warnings.append(WarningMessage("read-in-time-order", message))
        if interrupt.was_pressed():
            self.partial = True
            self.warnings.append(
                WarningMessage("interrupted", "Ctrl-C ended the reading; the result is partial")
            )

    def _filled(self) -> Sequence[str]:
        """Return the paths without empty files, since a ring buffer's newest file may be empty."""
        empty = {path for path in self._paths if os.path.isfile(path) and not os.path.getsize(path)}
        if not empty or empty == set(self._paths):
            return self._paths
        message = f"skipped {count(len(empty), 'empty file')}, such as {min(empty)}"
        self.warnings.append(WarningMessage("empty-file", message))
        return [path for path in self._paths if path not in empty]

    def _members(self, path: str, stack: ExitStack) -> list[Member]:
        """Return the captures in a file. Pipes and archives stay open; plain files are reopened."""
        with ExitStack() as own:
            file: io.RawIOBase = own.enter_context(open_file(path))
            regular = path != "-" and stat.S_ISREG(os.fstat(file.fileno()).st_mode)
            if regular:
                own.close()
                file = Reopening(path)
            name = "standard input" if path == "-" else path
            source = file_source(
                file, _unreported if regular else self._progress, self._remarks[name]
            )
            members = unwrap(name, source, own, _seekable(path) if regular else None)
            if regular and not members[0].rereadable:
                return [Member(path, partial(self._read_file, path), True)]
            stack.push(own.pop_all())
            return members

    def _read_file(self, path: str) -> Iterator[Batch]:
        self._files_in_use += 1
        try:
            with ExitStack() as stack:
                file = (
                    Reopening(path)
                    if len(self._paths) > 1
                    else stack.enter_context(open_file(path))
                )
                source = file_source(
                    file, lambda size: self._progress(size), self._remarks[path], self._block_share
                )
                yield from unwrap(path, source, stack, _seekable(path))[0].read()
        finally:
            self._files_in_use -= 1

    def _block_share(self) -> int:
        """Return the block size for one file. It shrinks as more files are read at once."""
        return max(self.least_block_bytes, BLOCK_BYTES) // (1 + self._files_in_use // 2)

    def _merged(self, members: list[tuple[str, Member]]) -> Iterator[Batch]:
        progress, self._progress = self._progress, _unreported
        points = self._arrange(self._files(members))
        self.origins.are_own = any(point.is_duplicated for point in points)
        self._progress = progress
        pairs = [(file, point) for point in points for file in point.all_files]
        pairs.sort(key=lambda pair: (pair[0].first_ns + pair[1].shift_ns, order_of(pair[0])))
        self.origins.names = [file.name for file, _ in pairs]
        readings = [(file.first_ns + point.shift_ns, point.read(file)) for file, point in pairs]
        return merge(readings, self.origins)

    def _files(self, members: list[tuple[str, Member]]) -> list[File]:
        files, others, refusals = [], list[CaptureError](), list[CaptureError]()
        for path, member in members:
            batches = self._guarded(member)
            try:
                first = next(batches, None)
            except CaptureError as error:
                if member.name == path:
                    raise
                # An archive may hold other things beside its captures.
                (others if isinstance(error, NotCaptureError) else refusals).append(error)
                continue
            if first is None:
                continue
            ways: tuple[Callable[[], Iterator[Batch]], Callable[[], Iterator[Batch]]] = (
                (partial(self._guarded, member), partial(_quietly, member))
                if member.rereadable
                else (partial(chain, [first], batches), partial(chain, [first]))
            )
            files.append(File(member.name, int(first.frames.time_ns[0]), *ways))
        if len(others) + len(refusals) == len(members):
            raise (refusals + others)[0]
        if others:
            message = f"skipped {count(len(others), 'file')} in the zip: {others[0]}"
            self.warnings.append(WarningMessage("zip-member-skipped", message))
        for refusal in refusals:
            self.partial = True
            self.warnings.append(
                WarningMessage("damaged-file", f"the result is partial: {refusal}")
            )
        return files

    def _note_remarks(self) -> None:
        totals = {name: remarks.totals() for name, remarks in self._remarks.items()}
        self.dropped_packets = sum(dropped for dropped, _ in totals.values())
        if self.dropped_packets:
            message = (
                f"the capture tool recorded that it dropped "
                f"{count(self.dropped_packets, 'packet')}; "
                "give it a larger buffer (tcpdump -B)"
            )
            self.warnings.append(WarningMessage("capture-drops", message))
        if strays := [(name, size) for name, (_, size) in totals.items() if size]:
            name, size = strays[0]
            message = (
                f"{name}: ignored {count(size, 'leading or trailing byte')} of something else"
                + (f"; likewise {len(strays) - 1:,} more" if len(strays) > 1 else "")
            )
            self.warnings.append(WarningMessage("stray-bytes", message))

    def _guarded(self, member: Member) -> Iterator[Batch]:
        try:
            for batch in member.read():
                if self.has_times and not batch.has_times:
                    self.has_times = False
                    message = f"{member.name} has packets with no time, so no latency is known"
                    self.warnings.append(WarningMessage("no-times", message))
                yield batch
        except DamageError as damage:
            where = f"{member.name}: {damage}, at byte {damage.offset:,}"
            code = "truncated-file" if damage.truncated else "damaged-file"
            self.warnings.append(
                WarningMessage(code, f"{where}; the result is partial, up to there")
            )
            self.partial = True
            if not damage.truncated:
                self._damage = CaptureError(f"{where}; copy or record the file again")


def _seekable(path: str) -> IO[bytes]:
    return io.BufferedReader(Reopening(path), 64 << 10)


def _is_small(path: str) -> bool:
    return os.path.isfile(path) and os.path.getsize(path) <= MOST_SORTED_BYTES


def _quietly(member: Member) -> Iterator[Batch]:
    with suppress(DamageError):
        yield from member.read()


def _unreported(_size: int) -> None:
    """Ignore a progress report."""


def holds_capture(path: str) -> bool:
    """Return whether a file holds a capture, even a damaged one.

    Raise ArchiveError for an archive that cannot be unpacked to find out.
    """
    try:
        with open_file(path) as file:
            if not is_known(file.read(MESSAGE_BYTES)):
                return False
        next(iter(CaptureReader([path])), None)
    except ArchiveError:
        raise
    except CaptureError as error:
        return not isinstance(error, NotCaptureError)
    return True
