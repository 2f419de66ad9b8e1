from pathlib import Path
from typing import Any

import click

from iscsisync.cli import options, terminal
from iscsisync.common.errors import NoIscsiError

EXAMPLES = """
iscsisync extract sample_pcaps/write-loss-at-target.pcap.gz --output disks
"""


@click.command()
@options.captures()
@click.option(
    "--output",
    required=True,
    metavar="DIR",
    type=Path,
    help="The folder for the images; it is made if need be.",
)
@click.option("--force", is_flag=True, help="Overwrite images that are already there.")
@click.option(
    "--block-size",
    type=options.SIZE,
    help="For when neither READ CAPACITY nor the transfer lengths show it.",
)
@click.option(
    "--max-size",
    type=options.SIZE,
    default="8T",
    help="Leave out blocks that lie further in than this (default: 8T).",
)
@click.option(
    "--one-target",
    is_flag=True,
    help="All paths lead to one target: merge their LUNs, though the capture lacks the logins.",
)
@options.formats()
def extract(
    output: Path,
    force: bool,
    block_size: int | None,
    max_size: int,
    one_target: bool,
    form: str,
    **given: Any,
) -> None:
    """The disk blocks that crossed the wire.

    Puts the data of READs and WRITEs at its place in a sparse image, one for each volume.
    Beside each image goes a manifest of the ranges that are known, with their SHA-256, and whether
    they are confirmed as its final contents. All other bytes read as zeros but are unknown.
    """
    from iscsisync.output.extract import extraction_csv, extraction_text
    from iscsisync.output.formats import json_text
    from iscsisync.workflows.extract.extractor import Extractor
    from iscsisync.workflows.extract.result import Extraction

    try:
        with options.source(given) as source:
            result = Extractor(output, force, block_size, max_size, one_target).run(source)
    except NoIscsiError as error:
        if form == "json":
            terminal.show(json_text(Extraction([], error.warnings).to_dict()))
        raise
    terminal.show_result(result, form, extraction_csv, extraction_text)
    terminal.warn(result.warnings)
