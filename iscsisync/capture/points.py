"""Group files by capture point: the place where they were recorded, which has its own clock."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

from iscsisync.capture.frames import POINT, Batch
from iscsisync.capture.merge import Origins, merge
from iscsisync.common.columns import NEVER

# What tcpdump -C or -G, or dumpcap -b, varies in the names of a ring buffer's files.
_SERIAL = re.compile(r"(?<=cap)\d+|\d{5,}|\d{4}-\d\d-\d\d[-\d_:T]*")


@dataclass(eq=False, slots=True)
class File:
    name: str
    first_ns: int
    read: Callable[[], Iterator[Batch]]
    preview: Callable[[], Iterator[Batch]]  # has no side effects; a pipe gives only its start


@dataclass(eq=False, slots=True)
class Point:
    """One capture point's file, or the files of its ring buffer in time order."""

    index: int
    files: list[File] = field(default_factory=list)
    shift_ns: int = 0  # added to this point's timestamps
    last_ns: int = NEVER  # until all its files have been read
    other_direction: list[File] = field(default_factory=list)  # if each has files of its own
    is_duplicated: bool = False  # another point holds some of the same packets
    _ends_ns: list[int] = field(default_factory=list)  # of the files that have been read

    @property
    def all_files(self) -> list[File]:
        return self.files + self.other_direction

    @property
    def first_files(self) -> list[File]:
        return self.files[:1] + self.other_direction[:1]

    @property
    def first_ns(self) -> int:
        return min(file.first_ns for file in self.first_files) + self.shift_ns

    @property
    def name(self) -> str:
        return self.files[0].name

    def preview(self, first: File | None = None) -> Iterator[Batch]:
        """Yield the batches in time order, without counting them as read.

        Given `first`, read only the files that hold the same direction as that file.
        """
        if first is None and self.other_direction:
            return merge(
                [(file.first_ns, file.preview()) for file in sorted(self.all_files, key=order_of)],
                Origins(),
            )
        files = self.other_direction if first in self.other_direction else self.files
        return (batch for file in files for batch in file.preview())

    def read(self, file: File) -> Iterator[Batch]:
        last_ns = 0
        for batch in file.read():
            frames = batch.frames
            time_ns = (frames.time_ns + self.shift_ns).clip(0, NEVER - 1)
            interface = frames.interface + self.index * POINT
            last_ns = max(last_ns, int(time_ns.max()))
            yield Batch(batch.buffer, replace(frames, time_ns=time_ns, interface=interface))
        self._ends_ns.append(last_ns)
        if len(self._ends_ns) == len(self.all_files):
            self.last_ns = max(self._ends_ns)


def points_of(files: list[File]) -> list[Point]:
    """Return a first guess at the capture points: files that are named like one ring buffer."""
    points: dict[str, Point] = {}
    for file in files:
        points.setdefault(_SERIAL.sub("", file.name), Point(len(points))).files.append(file)
    for point in points.values():
        point.files.sort(key=order_of)
    return list(points.values())


def order_of(file: File) -> tuple[int, list[str]]:
    """Return a file's sort key: its first timestamp, then its name (trace9 before trace10)."""
    parts = re.split(r"(\d+)", file.name)
    return file.first_ns, [part.zfill(20) if part.isdigit() else part for part in parts]
