"""The group of commands, and how every failure becomes one line and an exit code."""

import gc
import io
import os
import signal
import sys
from pathlib import Path
from typing import NoReturn

import click

from iscsisync import __version__
from iscsisync.cli import (
    analyze,
    check,
    commands,
    cut,
    events,
    extract,
    losses,
    pdus,
    simulate,
    terminal,
    timeline,
)
from iscsisync.cli.help import OrderedGroup, epilog
from iscsisync.cli.options import BadValueError
from iscsisync.common.errors import IscsisyncError, NoIscsiError

_EXAMPLES = """
iscsisync analyze sample_pcaps/reads-loss-at-initiator.pcap.gz
iscsisync simulate sample_pcaps/reads.pcap.gz --drop-rate 0.01%,0.1%,1%
"""


_IS_COMPILED = any(Path(__file__).parents[1].glob("simulation/compiled__mypyc.*"))  # hatch_build.py
_BUILD = "compiled" if _IS_COMPILED else "plain Python"


@click.group(
    "iscsisync",
    cls=OrderedGroup,
    short_help="Compare PDU framing schemes on iSCSI captures, and diagnose faults.",
    epilog=epilog(_EXAMPLES, can_regress=True, has_schemes=False),
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(
    __version__, prog_name="iscsisync", message=f"%(prog)s, version %(version)s ({_BUILD})"
)
def cli() -> None:
    """Compare PDU framing schemes on iSCSI captures, and diagnose faults.

    iscsisync reassembles TCP and finds the iSCSI PDUs. It measures how many bytes a receiver must
    buffer behind a lost segment under each scheme for finding the next PDU header. Several files
    are read as one capture, and - is standard input. Sizes take units (8192, 8K, 8KiB), and rates
    are written 0.01 or 1%.
    """


for _command in (
    analyze.analyze,
    simulate.simulate,
    losses.losses,
    check.check,
    timeline.timeline,
    events.events,
    commands.commands,
    pdus.pdus,
    extract.extract,
    cut.cut,
):
    cli.add_command(_command)


def invoke(arguments: list[str]) -> int:
    """Run a command line, and return its exit code."""
    try:
        return int(cli.main(arguments, "iscsisync", standalone_mode=False) or terminal.DONE)
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message(), err=True)
    except click.ClickException as error:
        context = getattr(error, "ctx", None)
        complete = isinstance(error, BadValueError)
        hint = f" See {context.command_path} --help." if context and not complete else ""
        terminal.say("error", " ".join(error.format_message().split()) + hint)
    except click.Abort:
        return 128 + signal.SIGINT
    except NoIscsiError as error:
        terminal.warn(error.warnings)
        terminal.say("error", str(error))
        return terminal.NO_ISCSI
    except IscsisyncError as error:
        terminal.say("error", str(error))
    except MemoryError:
        terminal.say(
            "error", "out of memory; narrow the work with --host or --connection, or allow more"
        )
    except OSError as error:
        terminal.say("error", f"{error}; check the paths, and that the disk has room")
    return terminal.BAD_INPUT


def _terminate(number: int, _frame: object) -> NoReturn:
    sys.exit(128 + number)  # unwinds, so that unfinished files are removed


def main() -> NoReturn:
    signal.signal(signal.SIGTERM, _terminate)
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # not nohup
        signal.signal(signal.SIGHUP, _terminate)
    sys.setswitchinterval(0.00005)  # the thread that reads ahead needs a moment now and then
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            keeps_encoding = stream.isatty() or "PYTHONIOENCODING" in os.environ
            encoding = None if keeps_encoding else "utf-8"
            stream.reconfigure(encoding=encoding, errors="backslashreplace")
    code = invoke(sys.argv[1:])
    gc.freeze()  # skips a final garbage collection
    sys.exit(code)
