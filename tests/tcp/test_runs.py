"""Interleaved flows are told apart, however many there are."""

from iscsisync.capture.decode.decoder import Decoder
from iscsisync.capture.frames import join_batches
from iscsisync.capture.reader import CaptureReader
from iscsisync.tcp.runs import cut_runs
from tests.support.files import pcap
from tests.support.packets import payload_of, with_ports
from tests.support.pdus import Session
from tests.support.wire import Wire


def test_each_of_many_interleaved_flows_is_one_run(save):
    frames = Wire(handshake=False).play(Session().reads(2).pdus).frames
    commands = [frame for frame in frames if len(payload_of(frame)) == 48]
    ports = range(10_000, 14_000)  # enough for some to share 16 bits of a hash
    client = int.from_bytes(commands[0].data[34:36])
    path = save(pcap([with_ports(frame, {client: port}) for frame in commands for port in ports]))
    runs = cut_runs(*Decoder().decode(join_batches([*CaptureReader([str(path)])])))
    assert runs.size.tolist() == [96] * len(ports)
