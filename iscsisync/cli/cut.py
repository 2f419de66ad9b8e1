import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import click

from iscsisync.cli import options, terminal
from iscsisync.cli.help import command, option
from iscsisync.cli.outputs import refuse_destroying
from iscsisync.common.errors import ParameterError
from iscsisync.common.files import STANDARD_OUTPUT

EXAMPLES = """
iscsisync cut sample_pcaps/reads.pcap.gz --output reads.pcapng.zst
iscsisync cut sample_pcaps/outage.pcap.gz --problem 1 --output outage.pcap.gz
"""


@command(EXAMPLES)
@option("--keep-data", is_flag=True, help="Keep all payload, including disk data and CHAP values.")
@options.captures()
@options.period
@option(
    "--problem",
    type=click.IntRange(1),
    metavar="N",
    topic=options.FILTERS,
    help="Keep only the packets of problem N as analyze numbers it, from 2 s before the problem "
    "to 2 s after it.",
)
@options.output_file(
    "--output",
    "Capture file to write. It is pcapng unless its name ends in .pcap, and it is compressed if "
    "its name ends in .gz or .zst. With -, it goes to standard output.",
    required=True,
)
@option(
    "--force", is_flag=True, topic=options.OUTPUT, help="Overwrite the output file if it exists."
)
@options.formats()
def cut(
    output: Path, problem: int | None, keep_data: bool, force: bool, form: str, **given: Any
) -> None:
    """Copy a capture without its disk data and secrets.

    Keeps the PDU headers, sense data, login keys without CHAP values, and the replies that describe
    a device. Every other payload byte becomes zero, and other traffic is left out. Lengths and
    times do not change, so analyze finds the same problems in the copy. Names, addresses and block
    numbers remain readable.
    """
    from iscsisync.output.cut import cut_csv, cut_text
    from iscsisync.workflows.cut.cutter import Cutter

    refuse_destroying({"--output": output}, given["capture"])
    is_piped = output == STANDARD_OUTPUT
    if is_piped and sys.stdout.isatty():
        raise ParameterError("a capture cannot be written to a terminal: redirect or pipe it")
    if output.is_file() and not (force or is_piped):
        raise ParameterError(f"{output} is already there: give --force to overwrite it")
    with options.source(given, readings=2) as source:
        result = Cutter(output, problem, keep_data).run(source)
    with redirect_stdout(sys.stderr if is_piped else sys.stdout):
        terminal.show_result(result, form, cut_csv, cut_text)
    terminal.warn(result.warnings)
