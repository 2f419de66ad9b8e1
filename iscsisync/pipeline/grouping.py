"""Group files into capture points by their contents: their times, directions and shared packets."""

from dataclasses import replace
from difflib import SequenceMatcher

from iscsisync.capture.points import File, Point
from iscsisync.pipeline.clock_alignment import only_sender, share_packets

_SLACK_NS = 10**6  # the files of a ring buffer may overlap by this much
_SAME_START_NS = 10**9
_MOST_POINTS = 16  # more points than this are hosts, and not the directions of two ends


def regrouped(guessed: list[Point], files: list[File]) -> list[Point]:
    """Return the capture points, in the order in which the user named their `files`."""
    points = _with_directions_joined([point for guess in guessed for point in _rings_in(guess)])
    place = {file: index for index, file in enumerate(files)}
    points.sort(key=lambda point: min(place[file] for file in point.all_files))
    return [replace(point, index=index) for index, point in enumerate(points)]


def _last_ns(file: File) -> int:
    return max((int(batch.frames.time_ns.max()) for batch in file.preview()), default=file.first_ns)


def _rings_in(guess: Point) -> list[Point]:
    """Split files with similar names if they do not follow each other, as a ring's files do.

    Only the first two files are tested, so that a long ring buffer is not read twice.
    """
    if len(guess.files) < 2:
        return [guess]
    first, second = guess.files[:2]
    if _last_ns(first) <= second.first_ns + _SLACK_NS:
        are_one_ring = not share_packets(Point(0, [first]), Point(1, [second]))
        return [guess] if are_one_ring else [Point(0, [file]) for file in guess.files]
    rings: dict[Point, int] = {}  # each with the time at which it ends so far
    for file in guess.files:
        free = [ring for ring, end_ns in rings.items() if end_ns <= file.first_ns + _SLACK_NS]
        ring = max(free, key=rings.__getitem__, default=Point(0))
        ring.files.append(file)
        rings[ring] = _last_ns(file)
    return list(rings)


def _with_directions_joined(points: list[Point]) -> list[Point]:
    """Join the points that each hold one direction of the same place, as ESXi writes them."""
    if not 3 <= len(points) <= _MOST_POINTS:  # two such files need no comparison with a third
        return points
    senders = {point: only_sender(point) for point in points}
    returning = [point for point in points if senders[point] is True]
    for point in [point for point in points if senders[point] is False]:
        if returning:
            other = min(returning, key=lambda other: _distance(point, other))
            point.other_direction = other.files
            returning.remove(other)
            del senders[other]
    return list(senders)


def _distance(first: Point, other: Point) -> tuple[int, float]:
    """Return how unlike two points are, by their start times and then by their names."""
    alike = SequenceMatcher(a=first.name, b=other.name).ratio()
    return abs(first.first_ns - other.first_ns) // _SAME_START_NS, -alike
