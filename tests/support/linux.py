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


def _switch(row):
    work = f"{row['connections']} x {int(row['io_size']) // 1024}K x {row['queue_depth']}"
    port = f"{row['rate_mbit']}M at {row['rtt_ms']} ms, {int(row['port_queue_bytes']) // 1024}K"
    # With fewer lost, the shares that hang on headers differ from one real run to the next.
    headers = int(row["dropped"]) * 1448 / int(row["io_size"])
    return row | {"label": f"{work}, {port}, {row['congestion']}", "headers_repeat": headers > 100}


SWITCH_ROWS = [_switch(row) for row in _rows("wan/switch-buffer.csv")]


def predict_switch(row, **how):
    """Return the model's figures over those of Linux, by the row's own names for them."""
    (result,) = iscsisync.simulate(
        **{name: int(row[name]) for name in ("connections", "io_size", "queue_depth")},
        rtt_s=float(row["rtt_ms"]) / 1000,
        bandwidth_bps=float(row["rate_mbit"]) * 1e6,
        switch_buffer=int(row["port_queue_bytes"]),
        congestion=row["congestion"],
        **how,
    ).results
    ours = {name: result.schemes[name].buffered_share for name in ("in-order", "length-only")}
    ours["drop_rate"] = result.overflowed_segments / result.sent_segments
    ours["goodput_mbit"] = result.schemes["ideal"].goodput_bps / 1e6
    return {name: value / float(row[name]) for name, value in ours.items()}
