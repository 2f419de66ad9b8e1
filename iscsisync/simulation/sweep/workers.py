"""Perform assignments in this process or in several. The tallies come in the same order."""

import signal
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Self

from iscsisync.common.errors import IscsisyncError
from iscsisync.common.number_range import Range
from iscsisync.simulation.sweep.runner import Assignment, TrialRunner
from iscsisync.simulation.trials.tally import Tally

if TYPE_CHECKING:
    from concurrent.futures import ProcessPoolExecutor

_SEGMENTS_WORTH_A_POOL = 150_000
_MOST_ON_WINDOWS = 61  # Windows cannot wait for more processes at once
_runners: list[TrialRunner] = []  # in a worker process, holds its one runner


def checked_jobs(jobs: int) -> int:
    return int(Range(1, 1024, 1, "from 1 to 1,024 jobs").checked(jobs))


class Workers:
    def __init__(
        self, runner: TrialRunner, jobs: int, on_progress: Callable[[int], None] | None
    ) -> None:
        jobs = checked_jobs(jobs)
        self._runner, self._on_progress = runner, on_progress
        self._jobs = min(jobs, _MOST_ON_WINDOWS) if sys.platform == "win32" else jobs
        self._pool: ProcessPoolExecutor | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_error: object) -> None:
        if self._pool:
            from multiprocessing import active_children

            # The pool would wait for the assignments that are under way.
            for process in set(active_children()) - self._others:
                process.terminate()
            self._pool.shutdown(cancel_futures=True)

    def perform(self, assignments: list[Assignment], segments: int) -> Iterator[list[Tally]]:
        """Yield each assignment's tallies. `segments` is about how many they send in all."""
        is_worth_it = self._jobs > 1 and len(assignments) > 1 and segments >= _SEGMENTS_WORTH_A_POOL
        for tallies in (
            self._in_pool(assignments) if is_worth_it else map(self._runner.perform, assignments)
        ):
            if self._on_progress:
                self._on_progress(1)
            yield tallies

    def _in_pool(self, assignments: list[Assignment]) -> Iterator[list[Tally]]:
        from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
        from multiprocessing import active_children

        if not self._pool:
            self._others = set(active_children())
            jobs = min(self._jobs, max(len(assignments), 8))
            self._pool = ProcessPoolExecutor(jobs, initializer=_start, initargs=(self._runner,))
        try:
            yield from self._pool.map(
                _perform, assignments, chunksize=len(assignments) // (64 * self._jobs) + 1
            )
        except BrokenProcessPool as error:
            raise IscsisyncError(
                "a worker process died, perhaps for lack of memory; try fewer --jobs, or less data"
            ) from error


def _start(runner: TrialRunner) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends the pool
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    _runners.append(runner)


def _perform(assignment: Assignment) -> list[Tally]:
    return _runners[0].perform(assignment)
