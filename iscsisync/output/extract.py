"""`extract` as text or CSV."""

from iscsisync.common import units
from iscsisync.output.formats import records_csv, table
from iscsisync.workflows.extract.result import Extraction, Image


def extraction_text(extraction: Extraction) -> str:
    if not extraction.images:
        return "No image was written.\n"
    rows = [
        (
            i.image,
            i.lun,
            i.block_size,
            units.size(i.size),
            units.percent(i.known_bytes / i.size),
            i.target,
        )
        for i in extraction.images
    ]
    text = table(rows, ("image", "LUN", "block", "size", "known", "target"), "lrrrrl") + "\n"
    if any(image.known_bytes < image.size for image in extraction.images):
        text += "\nUnknown bytes read as zeros; each image's manifest lists the known ranges.\n"
    return text


def extraction_csv(extraction: Extraction) -> str:
    return records_csv(
        [vars(image) for image in extraction.images], list(Image.__dataclass_fields__)
    )
