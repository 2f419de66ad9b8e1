"""Tests of `iscsisync.diagnosis.latency.waits`."""

import pytest

from tests.support.files import read_pcap
from tests.support.packets import from_target, late
from tests.support.running import message, stacks
from tests.support.scenes import Scene, by_time, read_with_a_hole
from tests.support.wire import INITIATOR, TARGET


@pytest.mark.parametrize("late_us", [0, 300, 2000])
def test_delayed_acks_are_known_in_a_mirror_that_has_each_packet_twice(late_us, analyze):
    """The mirror may also record the target's packets late."""
    frames = late(read_pcap(stacks("nagle-host.at-target")), from_target, 1000 * late_us)
    assert "Delayed ACKs" in message(analyze(by_time(frames, frames)))


@pytest.mark.parametrize("is_ack_late", [True, False])
def test_a_repeat_that_waited_for_a_late_ack_met_no_timeout(is_ack_late, analyze):
    scene = Scene()
    wire, (start, answer) = scene.wire, read_with_a_hole(scene, slice(0, 6))
    wire.ack(INITIATOR, start)
    ack_s, repeat_s = (0.2, 1e-5) if is_ack_late else (1e-5, 0.2)
    for at in range(0, 6 * 1460, 1460):
        wire.packet(TARGET, start + at, answer[at : at + 1460], after_s=repeat_s)
        wire.ack(INITIATOR, start + at + 1460 if at < 5 * 1460 else None, after_s=ack_s)
    document = analyze(scene.frames)
    codes = {finding["code"] for finding in document["findings"]}
    assert codes == {"delayed-repeat" if is_ack_late else "retransmission-timeout"}
    assert document["verdict"]["cause"] == "loss"
    assert ("delayed ACKs" in message(document)) == is_ack_late
