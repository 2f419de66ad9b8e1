"""The summary that `cut` prints, as text or CSV."""

from iscsisync.common import units
from iscsisync.common.text import count, printable
from iscsisync.output.formats import labelled, records_csv
from iscsisync.workflows.cut.cutter import Cut


def cut_csv(cut: Cut) -> str:
    return records_csv([{name: value for name, value in vars(cut).items() if name != "warnings"}])


def cut_text(cut: Cut) -> str:
    size = "" if cut.file_bytes is None else f", {units.size(cut.file_bytes)}"
    wrote = (
        f"{printable(cut.output)}: {count(cut.packets, 'packet')} in "
        f"{units.duration(cut.duration_s)}{size}; "
        f"{cut.left_out_packets:,} left out"
    )
    lines = {
        "Wrote": wrote,
        "Kept": "everything in them, the disks' data and any CHAP exchange too",
    }
    if not cut.keeps_data:
        lines |= {
            "Kept": "headers, sense data, login keys without CHAP values, and the replies that "
            "describe a device; every other byte of payload is zero",
            "Remains": "names (IQNs, aliases, serial numbers), addresses and block numbers",
        }
    if cut.doubtful_bytes:
        lines["Zeroed"] = (
            f"another {units.size(cut.doubtful_bytes)} of AHS, sense data, text or quoted headers, "
            "which were malformed or unconfirmed and so may be disk data"
        )
    return "".join(f"{labelled(label, text)}\n" for label, text in lines.items())
