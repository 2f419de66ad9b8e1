"""Run reading and decompression on a second core. Both release the interpreter lock."""

from collections.abc import Callable
from queue import SimpleQueue
from threading import Thread
from typing import Generic, TypeVar
from weakref import finalize

T = TypeVar("T")


class Job(Generic[T]):
    def __init__(self, work: Callable[[], T]) -> None:
        self._work = work
        self._outcome = SimpleQueue[T | Exception]()

    def run(self) -> None:
        try:
            self._outcome.put(self._work())
        except Exception as error:
            self._outcome.put(error)

    def result(self) -> T:
        """Wait for the job and return its result. Call this only once."""
        outcome = self._outcome.get()
        if isinstance(outcome, Exception):
            raise outcome
        return outcome


class Background:
    """A daemon thread that runs jobs in order, and ends when this object is discarded.

    A ThreadPoolExecutor would keep the program from exiting while a job waits for a pipe.
    """

    def __init__(self) -> None:
        self._jobs = SimpleQueue[Callable[[], None] | None]()
        Thread(target=_run_all, args=(self._jobs,), daemon=True).start()
        finalize(self, self._jobs.put, None)

    def start(self, work: Callable[[], T]) -> Job[T]:
        job = Job(work)
        self._jobs.put(job.run)
        return job


def _run_all(jobs: SimpleQueue[Callable[[], None] | None]) -> None:
    for run in iter(jobs.get, None):
        run()
