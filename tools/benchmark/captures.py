"""Make the benchmark's captures: real ones from the test bed, and others derived from those."""

import heapq
import random
import subprocess
import zlib
from collections import deque
from itertools import islice
from pathlib import Path

from iscsisync.iscsi.header import Digests
from iscsisync.simulation.trials.experiment import Experiment
from iscsisync.simulation.workload.built_in import BuiltInWorkload
from iscsisync.workflows.simulate.write import write_trial
from tests.support.files import iter_pcap, pcap_parts, pcapng_parts, read_pcap
from tests.support.packets import patched, payload_of, tcp_of, with_ports

SAMPLES = Path(__file__).resolve().parents[2] / "sample_pcaps"
CONNECTIONS = 5000
MIRRORED_FLOWS, PACKETS_A_FLOW = 4000, 60


def make_captures(folder: Path) -> None:
    """Those that are already there are kept."""
    if not (folder / "loss.pcap").exists():
        subprocess.run([Path(__file__).with_name("record.sh"), folder], check=True)
    reference = folder / "reference.pcap"
    for name, parts in {
        "reference.pcapng": pcapng_parts(iter_pcap(reference)),
        "mid-stream.pcap": pcap_parts(_mid_stream(reference)),
        "connections.pcap": pcap_parts(
            _interleaved(read_pcap(folder / "one-connection.pcap"), CONNECTIONS)
        ),
        "busiest-mirror.pcap": pcap_parts(_mirrored(reference, 3260, stretches=_from_the_end)),
        "mirror.pcap": pcap_parts(_mirrored(reference, 3260)),
        "other-traffic.pcap": pcap_parts(_beside_other_traffic(reference)),
        "reference.pcap.gz": _gzipped(reference),
        "digests.pcap": pcap_parts(_with_digests(folder / "part.pcap")),
    }.items():
        if not (folder / name).exists():
            with (folder / "draft").open("wb") as file:
                file.writelines(parts)
            (folder / "draft").rename(folder / name)


def _mid_stream(path):
    rng = random.Random(1)
    frames = islice(iter_pcap(path), 1000, None)
    return (frame for frame in frames if not payload_of(frame) or rng.random() >= 0.01)


def _interleaved(frames, connections):
    """Every connection's first packet, then every connection's second, and so on."""
    port, time_ns = max(tcp_of(frames[0])[:2]), frames[0].time_ns
    for frame in frames:
        for index in range(connections):
            time_ns += 1000
            yield with_ports(frame, {port: 10_000 + index})._replace(time_ns=time_ns)


def _all_over(path):
    frames = islice(iter_pcap(path), 1001, None)
    return [list(islice(frames, 3 * PACKETS_A_FLOW)) for _ in range(MIRRORED_FLOWS)]


def _from_the_end(path, step=25):
    """The reference ends with reads of 4 KiB. These stretches overlap."""
    frames = list(deque(iter_pcap(path), step * MIRRORED_FLOWS + 1000))
    return [frames[at : at + PACKETS_A_FLOW] for at in range(0, step * MIRRORED_FLOWS, step)]


def _mirrored(path, server_port, span_ns=10**9, stretches=_all_over):
    """Stretches of a capture, each as a connection of its own, interleaved."""
    flows = stretches(path)
    time_ns = flows[0][0].time_ns
    for step in range(PACKETS_A_FLOW):
        for index, flow in enumerate(flows):
            ports = dict.fromkeys(tcp_of(flow[step])[:2], 10_000 + index) | {3260: server_port}
            time_ns += span_ns // (MIRRORED_FLOWS * PACKETS_A_FLOW)
            yield with_ports(flow[step], ports)._replace(time_ns=time_ns)


def _beside_other_traffic(path):
    times_ns = [frame.time_ns for frame in iter_pcap(path)]
    rng = random.Random(1)
    others = (
        patched(frame, tcp_of(frame).payload_at, rng.randbytes(len(payload_of(frame))))
        for frame in _mirrored(path, 443, times_ns[-1] - times_ns[0])
    )
    yield from heapq.merge(iter_pcap(path), others, key=lambda frame: frame.time_ns)


def _gzipped(path):
    packer = zlib.compressobj(6, wbits=31)
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            yield packer.compress(block)
    yield packer.flush()


def _with_digests(scratch):
    """libiscsi sends no data digests, so the reference's three phases are acted out."""
    both, last_ns = Digests(4, 4), 0
    for index, built_in in enumerate(
        (
            BuiltInWorkload(True, 2 << 20, 192, 1, pdu_data_bytes=8 << 10, digests=both),
            BuiltInWorkload(False, 128 << 10, 3072, 8, digests=both),
            BuiltInWorkload(False, 4 << 10, 30_000, 32, digests=both),
        )
    ):
        write_trial(Experiment(trials=1), "none", scratch, built_in)
        shift_ns = last_ns and last_ns - next(iter_pcap(scratch)).time_ns
        for frame in iter_pcap(scratch):
            last_ns = frame.time_ns + shift_ns
            yield with_ports(frame, {49152: 49152 + index})._replace(time_ns=last_ns)
    scratch.unlink()
