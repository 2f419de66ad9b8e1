"""Option types, and the options that several commands share."""

import glob
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from iscsisync.capture.formats import interrupt
from iscsisync.capture.formats.opening import is_regular
from iscsisync.cli import terminal
from iscsisync.common import units
from iscsisync.common.errors import ParameterError
from iscsisync.common.period import Period, parse_bound
from iscsisync.common.warnings import Notice

if TYPE_CHECKING:
    from iscsisync.pipeline.inputs import Input

F = TypeVar("F", bound=Callable[..., Any])
_FILE_NAME = click.Path(readable=False)  # checks nothing, but lets the shell complete it
CAPTURE_ARGUMENTS = ("capture", "host", "port", "connection")


class BadValueError(click.BadParameter):
    """A bad value of an option. Its message gives the remedy, so it need not point to --help."""


class Quantity(click.ParamType):  # type: ignore[type-arg, unused-ignore]
    def __init__(self, name: str, parse: Callable[[str], Any]) -> None:
        self.name, self._parse = name, parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except ParameterError as error:
            raise BadValueError(str(error), ctx, param) from error

    def many(self) -> "Quantity":
        return Quantity(f"{self.name},...", lambda text: tuple(map(self._parse, text.split(","))))

    def per_scheme(self) -> "Quantity":
        def parse(text: str) -> tuple[str, Any]:
            scheme, equals, value = text.partition("=")
            if not equals:
                raise ParameterError(f"{text!r} names no scheme: write it like markers={text}")
            return scheme.strip().lower(), self._parse(value)

        return Quantity(f"scheme={self.name}", parse).many()


def _whole_number(text: str) -> int:
    if not (text.strip().isdecimal() and len(text) < 30):
        raise ParameterError(f"{text!r} is not a whole number: write it like 100")
    return int(text)


def _round_trip(text: str) -> float:
    """More than ten seconds is refused later on."""
    seconds = units.parse_seconds(text)
    if 1 <= seconds <= 10 and not text.rstrip()[-1].isalpha():
        message = f"--rtt {text} is {units.duration(seconds)}; for milliseconds write {text}ms"
        terminal.warn([Notice("rtt-in-seconds", message)])
    return seconds


SIZE, RATE = Quantity("size", units.parse_size), Quantity("rate", units.parse_rate)
BANDWIDTH = Quantity("bits/s", units.parse_bandwidth)
ROUND_TRIP = Quantity("time", _round_trip)
NUMBER = Quantity("n", _whole_number)
CONGESTION = click.Choice(["cubic", "reno", "bbr", "none"], case_sensitive=False)


def _flattened(
    _ctx: click.Context, _param: click.Parameter, lists: tuple[tuple[Any, ...], ...]
) -> tuple[Any, ...]:
    """For options that take a comma-separated list and may also be repeated."""
    return tuple(value for values in lists for value in values)


LIST: dict[str, Any] = {"multiple": True, "callback": _flattened}


def output_file(_ctx: click.Context, param: click.Parameter, name: str | None) -> Path | None:
    """Fail now, rather than after the work."""
    if name is None:
        return None
    path = Path(name)
    if path.is_dir() or not path.parent.is_dir():
        cause = "is a folder" if path.is_dir() else "lies in a folder that does not exist"
        raise BadValueError(f"{name} {cause}: name a file in an existing folder", param=param)
    return path


def expanded(names: tuple[str, ...]) -> tuple[str, ...]:
    """Windows shells leave wildcards to the program."""
    return tuple(
        match
        for name in names
        for match in ([] if os.path.lexists(name) else sorted(glob.glob(name))) or [name]
    )


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def captures(*, required: bool = True) -> Callable[[F], F]:
    """The CAPTURE arguments and the filters; `source` turns them into one value."""

    def decorate(command: F) -> F:
        for option in (
            click.option(
                "--connection",
                multiple=True,
                metavar="ADDR:PORT[-ADDR:PORT]",
                help="Only the connections with this end, or with these two.",
            ),
            click.option(
                "--port",
                multiple=True,
                type=int,
                metavar="PORT",
                help="Only connections with this TCP port, which is then taken to be iSCSI.",
            ),
            click.option(
                "--host",
                multiple=True,
                metavar="ADDR",
                help="Only connections with this IP address. Filters can be repeated.",
            ),
            click.argument(
                "capture",
                nargs=-1,
                required=required,
                type=_FILE_NAME,
                callback=lambda _ctx, _param, names: expanded(names),
            ),
        ):
            command = option(command)
        return command

    return decorate


def period(command: F) -> F:
    """`source` takes these three as well."""
    moment = Quantity("time", parse_bound)
    until = click.option("--to", "until", type=moment, help="Only up to this time.")
    since = click.option(
        "--from",
        "since",
        type=moment,
        help="Only from this time on: seconds into the capture, or a clock time such as "
        "14:03:05. The login before it is still followed.",
    )
    utc = click.option("--utc", is_flag=True, help="Clock times are UTC, and not local.")
    return since(until(utc(command)))


luns = click.option(
    "--lun", "luns", type=NUMBER.many(), **LIST, help="Only what concerns these LUNs."
)


def formats(*extra: str) -> Callable[[F], F]:
    choice = click.Choice(["table", "json", "csv", *extra], case_sensitive=False)
    return click.option(
        "--format",
        "form",
        type=choice,
        default="table",
        help="How to print the results (default: table).",
    )


scheme = click.option(
    "--scheme",
    "schemes",
    multiple=True,
    metavar="NAME,...",
    help="The schemes to score: in-order, length-only, markers, urgent, ideal (the default five), "
    "urgent-coalesced, marker-byte, aligned, fixed-size (simulate only), or all.",
)
plot = click.option(
    "--plot", metavar="FILE", callback=output_file, help="Draw a picture too, as PNG or SVG."
)
jobs = click.option(
    "--jobs",
    type=NUMBER,
    default=_cores,
    help="Processes to run trials in (default: one a core). The results are the same.",
)


@contextmanager
def source(given: dict[str, Any], *, bar: bool = True, readings: int = 1) -> Iterator["Input"]:
    """Takes the arguments of `captures` out of `given`, and shows progress while it is read."""
    from iscsisync.pipeline.inputs import Input

    chosen = Input.of(*(given.pop(name) for name in CAPTURE_ARGUMENTS))
    zone, total = (
        UTC if given.pop("utc", False) else None,
        readings * terminal.total_bytes(chosen.paths),
    )
    is_live = not all(map(is_regular, chosen.paths))
    with terminal.progress("Reading", total, wanted=bar) as advance, interrupt.ends_pipes(is_live):
        yield replace(
            chosen,
            progress=advance,
            period=Period(given.pop("since", None), given.pop("until", None), zone),
            luns=given.pop("luns", ()),
        )


def refuse_overwriting(output: Path | None, inputs: tuple[str, ...]) -> None:
    if output and output.exists() and any(_is_file(name, output) for name in inputs):
        raise ParameterError(f"{output} is also an input: choose another name for the output")


def _is_file(name: str, file: Path) -> bool:
    try:
        return os.path.samestat(os.stat(0 if name == "-" else name), file.stat())
    except OSError:
        return False
