from pathlib import Path
from typing import Any

import click

from iscsisync.cli import options, terminal
from iscsisync.cli.help import command
from iscsisync.cli.outputs import refuse_destroying
from iscsisync.common.errors import NoIscsiError

EXAMPLES = """
iscsisync extract sample_pcaps/write-loss-at-target.pcap.gz --output disks
"""


@command(EXAMPLES)
@click.option(
    "--output",
    required=True,
    metavar="DIR",
    type=Path,
    help="Folder to write the disk images into. It is created if it does not exist.",
)
@click.option("--force", is_flag=True, help="Overwrite existing images in the output folder.")
@click.option(
    "--block-size",
    type=options.SIZE,
    help="Bytes per disk block. Used only if the capture does not show the block size.",
)
@click.option(
    "--max-size",
    type=options.SIZE,
    default="8T",
    help="Largest image to write, in bytes. Blocks beyond it are left out (default: 8T).",
)
@click.option(
    "--one-target",
    is_flag=True,
    help="Treat all connections as leading to one target, and merge their LUNs by number. Use it "
    "when the capture lacks the logins.",
)
@options.captures()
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
    """Rebuild disk images from captured reads and writes.

    Writes one sparse image per volume. A manifest beside each image lists the byte ranges that are
    known, with their SHA-256, and says whether each range is confirmed as the volume's final
    contents. All other bytes of an image read as zeros, but are unknown.
    """
    from iscsisync.output.extract import extraction_csv, extraction_text
    from iscsisync.output.formats import json_text
    from iscsisync.workflows.extract.extractor import Extractor
    from iscsisync.workflows.extract.result import Extraction

    earlier = (path for path in output.glob("target*-lun*") if force and not path.is_symlink())
    refuse_destroying({f"the output {path.name}": path for path in earlier}, given["capture"])
    try:
        with options.source(given) as source:
            result = Extractor(output, force, block_size, max_size, one_target).run(source)
    except NoIscsiError as error:
        if form == "json":
            terminal.show(json_text(Extraction([], error.warnings).to_dict()))
        raise
    terminal.show_result(result, form, extraction_csv, extraction_text)
    terminal.warn(result.warnings)
