"""Results go to standard output; warnings, errors and progress to standard error."""

import errno
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import click

from iscsisync.common.errors import IscsisyncError, NoIscsiError
from iscsisync.common.text import printable
from iscsisync.common.warnings import WarningMessage

if TYPE_CHECKING:
    from iscsisync.output.listings import Column
    from iscsisync.workflows.listings.rows import Lister, Row

DONE, REGRESSION, BAD_INPUT, NO_ISCSI = range(4)


class Showable(Protocol):
    def to_dict(self) -> dict[str, Any]: ...


R = TypeVar("R", bound=Showable)


def show_result(
    result: R, form: str, as_csv: Callable[[R], str], as_table: Callable[[R], str]
) -> None:
    from iscsisync.output.formats import json_text

    if form == "json":
        show(json_text(result.to_dict()))
    else:
        show(as_csv(result) if form == "csv" else as_table(result))


def show(text: str) -> bool:
    """Write to standard output. Return False if the reader has gone, as after `| head`."""
    try:
        sys.stdout.write(text)
        sys.stdout.flush()
    except OSError as error:
        # Python would try the unwritten rest once more as it exits.
        with suppress(OSError, ValueError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        # Windows reports a closed pipe as an invalid argument.
        if error.errno in (errno.EPIPE, errno.EINVAL):
            return False
        raise IscsisyncError(
            f"cannot write the output: {error.strerror}; make room and run it again"
        ) from error
    return True


def say(kind: str, message: str) -> None:
    with suppress(OSError):
        click.echo(f"{kind}: {printable(message)}", err=True)


def warn(warnings: Iterable[WarningMessage]) -> None:
    for warning in warnings:
        say("warning", f"{warning.message} [{warning.code}]")


def warn_of_no_effect(flag: str, needed: str) -> None:
    warn([WarningMessage("option-ignored", f"{flag} has no effect without {needed}")])


@contextmanager
def progress(
    label: str, total: int, *, wanted: bool = True
) -> Iterator[Callable[[int], None] | None]:
    """Show a progress bar on a terminal, and yield the function that advances it."""
    if not (wanted and sys.stderr.isatty()):
        yield None
        return
    endless = (
        None if total else (step for step in iter(int, 1))
    )  # with no total, only activity shows
    bar = click.progressbar(
        endless, total or None, label, file=sys.stderr, update_min_steps=max(1, total // 500)
    )
    try:
        bar.render_progress()
        yield bar.update
    finally:
        click.echo("\r\033[K\033[?25h", err=True, nl=False)


def total_bytes(paths: Iterable[str]) -> int:
    """Return the total size of some files, or 0 if any is not a regular file."""
    sizes = [os.path.getsize(path) if os.path.isfile(path) else None for path in paths]
    return 0 if None in sizes else sum(filter(None, sizes))


def show_listing(
    lister: "Lister", parts: Iterator[list["Row"]], table: Callable[[], list["Column"]], form: str
) -> None:
    """Print the rows of a listing, and then its warnings unless the reader has gone away."""
    from iscsisync.output.listings import listing_text

    try:
        was_read = all(map(show, listing_text(lister, parts, table, form)))
    except NoIscsiError:
        if form == "json":
            show("[]\n")
        raise
    if was_read:
        warn(lister.warnings)
