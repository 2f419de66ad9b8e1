"""Option types, and the options that several commands share."""

import glob
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from iscsisync.capture.formats import interrupt
from iscsisync.capture.formats.opening import is_regular
from iscsisync.cli import terminal
from iscsisync.cli.help import F, option
from iscsisync.common import units
from iscsisync.common.errors import ParameterError
from iscsisync.common.files import STANDARD_OUTPUT
from iscsisync.common.period import Period, parse_bound
from iscsisync.common.warnings import WarningMessage
from iscsisync.simulation.parameters import AUTO

if TYPE_CHECKING:
    from iscsisync.pipeline.inputs import Input


FILTERS, OUTPUT = "Filters", "Output"  # topics in --help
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
    """Parse a round-trip time, and warn if a bare number was probably meant as milliseconds."""
    seconds = units.parse_seconds(text)
    if 1 <= seconds <= 10 and not text.rstrip()[-1].isalpha():
        message = f"--rtt {text} is {units.duration(seconds)}; for milliseconds write {text}ms"
        terminal.warn([WarningMessage("rtt-in-seconds", message)])
    return seconds


def _buffer_size(text: str) -> int | str:
    return AUTO if text.strip().lower() == AUTO else units.parse_size(text)


def _length(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ParameterError(f"{text!r} is not a number: write it like 2.5") from None


SIZE = Quantity("size", units.parse_size)
RATE = Quantity("rate", units.parse_rate)
NUMBER = Quantity("n", _whole_number)
UNITS = {  # by `Parameter.unit`
    "size": SIZE,
    "rate": RATE,
    "number": NUMBER,
    "bandwidth": Quantity("bits/s", units.parse_bandwidth),
    "round trip": Quantity("time", _round_trip),
    "buffer": Quantity("size", _buffer_size),
    "length": Quantity("length", _length),
}


def _flattened(
    _ctx: click.Context, _param: click.Parameter, lists: tuple[tuple[Any, ...], ...]
) -> tuple[Any, ...]:
    """Join the values of an option that takes a comma-separated list and may be repeated."""
    return tuple(value for values in lists for value in values)


LIST: dict[str, Any] = {"multiple": True, "callback": _flattened}


def _output_path(_ctx: click.Context, param: click.Parameter, name: str | None) -> Path | None:
    """Check an output file's folder, so that a bad name fails before the work and not after."""
    if name is None:
        return None
    path = Path(name)
    if param.name == "output" and name in ("-", "/dev/fd/1"):
        return STANDARD_OUTPUT
    if path == STANDARD_OUTPUT:
        return path
    if path.is_dir() or not (path.parent.is_dir() or param.name == "junit"):
        cause = "is a folder" if path.is_dir() else "lies in a folder that does not exist"
        raise BadValueError(f"{name} {cause}: name a file in an existing folder", param=param)
    return path


def expanded(names: tuple[str, ...]) -> tuple[str, ...]:
    """Expand wildcards in file names, which Windows shells leave to the program."""
    return tuple(
        match
        for name in names
        for match in ([] if os.path.lexists(name) else sorted(glob.glob(name))) or [name]
    )


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _stacked(*decorators: Callable[[F], F]) -> Callable[[F], F]:
    """Return one decorator that adds several options, in the order given."""

    def decorate(function: F) -> F:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


def captures(*, required: bool = True) -> Callable[[F], F]:
    """Add the CAPTURE arguments and the connection filters, which `source` turns into an Input."""
    return _stacked(
        click.argument(
            "capture",
            nargs=-1,
            required=required,
            type=_FILE_NAME,
            callback=lambda _ctx, _param, names: expanded(names),
        ),
        option(
            "--host",
            multiple=True,
            metavar="ADDR",
            topic=FILTERS,
            help="Read only connections to or from this IP address. Repeatable.",
        ),
        option(
            "--port",
            multiple=True,
            type=int,
            metavar="PORT",
            topic=FILTERS,
            help="Read only connections on this TCP port, and take them for iSCSI. Repeatable.",
        ),
        option(
            "--connection",
            multiple=True,
            metavar="ADDR:PORT[-ADDR:PORT]",
            topic=FILTERS,
            help="Read only connections with this endpoint, or between these two. Repeatable.",
        ),
    )


def period(function: F) -> F:
    """Add --from, --to and --utc, which `source` turns into the period of an Input."""
    time = Quantity("time", parse_bound)
    return _stacked(
        option(
            "--from",
            "since",
            type=time,
            topic=FILTERS,
            help="Start at this time: seconds into the capture, or a clock time such as 14:03:05. "
            "An earlier login is still read.",
        ),
        option(
            "--to",
            "until",
            type=time,
            topic=FILTERS,
            help="Stop at this time: seconds into the capture, or a clock time such as 14:03:05.",
        ),
        option(
            "--utc",
            is_flag=True,
            topic=FILTERS,
            help="Read and print clock times in UTC instead of local time.",
        ),
    )(function)


luns = option(
    "--lun",
    "luns",
    type=NUMBER.many(),
    **LIST,
    topic=FILTERS,
    help="Show only the commands, events and problems of these LUNs.",
)


def formats(*extra: str) -> Callable[[F], F]:
    return option(
        "--format",
        "form",
        type=click.Choice(["table", "json", "csv", *extra], case_sensitive=False),
        default="table",
        topic=OUTPUT,
        help="Format of the results (default: table).",
    )


def schemes(topic: str = "") -> Callable[[F], F]:
    return option(
        "--scheme",
        "schemes",
        multiple=True,
        metavar="NAME,...",
        topic=topic,
        help="Framing schemes to compare, from the list below, or 'all' (default: the two bounds, "
        "length-only, markers and the urgent pointer).",
    )


marker_interval = option(
    "--marker-interval",
    type=SIZE,
    default=8192,
    help="Bytes between markers, for traffic that has no markers on the wire (default: 8192).",
)


def output_file(flag: str, help: str, **settings: Any) -> Callable[[F], F]:
    """Add an option that names a file to write. Its folder is checked before any work starts."""
    return option(flag, metavar="FILE", callback=_output_path, topic=OUTPUT, help=help, **settings)


plot = partial(output_file, "--plot")


def jobs(topic: str) -> Callable[[F], F]:
    return option(
        "--jobs",
        type=NUMBER,
        default=_cores,
        topic=topic,
        help="Number of processes that run trials (default: one per CPU core). The results do not "
        "depend on it.",
    )


@contextmanager
def source(given: dict[str, Any], *, bar: bool = True, readings: int = 1) -> Iterator["Input"]:
    """Build an Input from a command's arguments, and show progress while it is read."""
    from iscsisync.pipeline.inputs import Input

    chosen = Input.of(*(given.pop(name) for name in CAPTURE_ARGUMENTS))
    zone = UTC if given.pop("utc", False) else None
    total = readings * terminal.total_bytes(chosen.paths)
    is_live = not all(map(is_regular, chosen.paths))
    with terminal.progress("Reading", total, wanted=bar) as advance, interrupt.ends_pipes(is_live):
        yield replace(
            chosen,
            progress=advance,
            period=Period(given.pop("since", None), given.pop("until", None), zone),
            luns=given.pop("luns", ()),
        )
