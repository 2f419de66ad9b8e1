"""What real Linux did under random loss, and the simulator's prediction of each run."""

import csv

import iscsisync
from tests.support.running import RECORDINGS, lab


def _rows(name):
    with (RECORDINGS / name).open() as file:
        return list(csv.DictReader(file))


def _wan(row):
    work = f"{int(row['io_size']) // 1024}K {row['workload']}s x {row['queue_depth']}"
    odd = ", jumbo" * (row["mtu"] != "1500") + ", ACKs lost too" * (row["loss_hits"] == "all")
    thinks = row["think_ms"] != "0"
    return row | {
        "label": f"{work}, {row['rtt_ms']} ms{odd}{', think time' * thinks}",
        # The row with lost ACKs has the same workload as its neighbour.
        "capture": RECORDINGS / "wan" / f"{row['name'].removesuffix('-allloss')}.pcap.gz",
        "goodput_mbit": None if thinks else row["lossy_goodput_mbit"],
    }


def _lan(row):
    capture = lab("reads" if row["queue_depth"] == "32" else "reads-shallow")
    return row | {
        "label": f"8K reads x {row['queue_depth']}, 0 ms",
        "capture": capture,
        "rate_mbit": 200,
    }


LAN_ROWS = [_lan(row) for row in _rows("lab/linux-loss.csv")]
WAN_ROWS = [_wan(row) for row in _rows("wan/measured.csv")]
SMALL_BUFFER_ROWS = [
    row | {"label": f"8K reads x 32, 4 ms, {row['scheme']} in {int(row['buffer_bytes']) // 1024}K"}
    for row in _rows("wan/small-buffer.csv")
]


def predict(row, **how):
    """From a loss-free capture, or the built-in workload, and the link's rate alone."""
    how |= {
        "drop_rate": float(row["drop_rate"]),
        "congestion": row["congestion"],
        "bandwidth_bps": float(row["rate_mbit"]) * 1e6,
    }
    if "capture" in row:
        return iscsisync.simulate(row["capture"], **how).results[0].schemes
    how |= {
        "io_size": int(row["io_size"]),
        "queue_depth": int(row["queue_depth"]),
        "rtt_s": float(row["rtt_ms"]) / 1000,
    }
    return (
        iscsisync.simulate(schemes=row["scheme"], buffer=int(row["buffer_bytes"]), **how)
        .results[0]
        .schemes
    )
