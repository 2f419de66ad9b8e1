"""The summary that `cut` prints, as text or CSV."""

from iscsisync.common import units
from iscsisync.common.text import count, printable
from iscsisync.output.formats import labelled, records_csv
from iscsisync.workflows.cut.cutter import Cut


def cut_csv(cut: Cut) -> str:
    return records_csv([{name: value for name, value in vars(cut).items() if name != "warnings"}])


def cut_text(cut: Cut) -> str:
    wrote = (
        f"{printable(cut.output)}: {count(cut.packets, 'packet')} in "
        f"{units.duration(cut.duration_s)}, {units.size(cut.file_bytes)}; "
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
    return "".join(f"{labelled(label, text)}\n" for label, text in lines.items())
