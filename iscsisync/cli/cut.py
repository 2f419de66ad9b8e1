from pathlib import Path
from typing import Any

import click

from iscsisync.cli import options, terminal
from iscsisync.common.errors import ParameterError

EXAMPLES = """
iscsisync cut sample_pcaps/reads.pcap.gz --output reads.pcapng.zst
iscsisync cut sample_pcaps/outage.pcap.gz --problem 1 --output outage.pcap.gz
"""


@click.command()
@options.captures()
@click.option(
    "--output",
    required=True,
    metavar="FILE",
    callback=options.output_file,
    help="A pcapng file, or a pcap if it is named so; compressed if it ends in .gz or .zst.",
)
@options.period
@click.option(
    "--problem",
    type=click.IntRange(1),
    metavar="N",
    help="Only that problem of analyze: its host's packets, from 2 s before it to 2 s after.",
)
@click.option("--keep-data", is_flag=True, help="Blank nothing: the disks' data and CHAP stay.")
@click.option("--force", is_flag=True, help="Overwrite the file if it is already there.")
@options.formats()
def cut(
    output: Path, problem: int | None, keep_data: bool, force: bool, form: str, **given: Any
) -> None:
    """A small capture, with no disk data or secrets.

    Keeps the headers, sense data, login keys without CHAP values, and the replies that describe a
    device. Every other byte of payload is zero, and other traffic is left out. Lengths and times
    stay, so analyze tells the same story of it. Names, addresses and block numbers remain.
    """
    from iscsisync.output.cut import cut_csv, cut_text
    from iscsisync.workflows.cut.cutter import Cutter

    options.refuse_overwriting(output, given["capture"])
    if output.is_file() and not force:
        raise ParameterError(f"{output} is already there: give --force to overwrite it")
    with options.source(given, readings=2) as source:
        result = Cutter(output, problem, keep_data).run(source)
    terminal.show_result(result, form, cut_csv, cut_text)
    terminal.warn(result.warnings)
