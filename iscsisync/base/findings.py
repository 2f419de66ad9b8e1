"""Things that happened on a connection, each with the frames to look at."""

from collections.abc import Iterable

FRAMES_KEPT = 20


class Findings:
    __slots__ = ("counts", "frames")

    def __init__(self) -> None:
        self.counts: dict[str, int] = {}
        self.frames: dict[str, list[int]] = {}  # the earliest of each kind

    def add(self, kind: str, *frames: int, count: int | None = None) -> None:
        self.counts[kind] = self.counts.get(kind, 0) + (len(frames) if count is None else count)
        self.frames[kind] = sorted({*self.frames.get(kind, ()), *frames})[:FRAMES_KEPT]

    def discard(self, kind: str) -> None:
        self.counts.pop(kind, None)
        self.frames.pop(kind, None)

    @classmethod
    def merged(cls, parts: Iterable["Findings"]) -> "Findings":
        total = cls()
        for part in parts:
            for kind, count in part.counts.items():
                total.add(kind, *part.frames[kind], count=count)
        return total
