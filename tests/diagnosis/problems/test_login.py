"""Tests of `iscsisync.diagnosis.problems.login`."""

import pytest

from tests.support.files import Frame
from tests.support.packets import ethernet, ipv4
from tests.support.running import message, problems
from tests.support.scenes import Scene, by_time
from tests.support.wire import INITIATOR, SYN, Wire


@pytest.mark.parametrize(("icmp", "is_loop"), [(b"\x0b\0", True), (b"\3\1", False)])
def test_packets_that_expire_on_the_way_point_to_a_routing_loop(icmp, is_loop, analyze):
    wire = Wire(handshake=False)
    wire.packet(INITIATOR, -1, flags=SYN)
    wire.packet(INITIATOR, -1, flags=SYN, after_s=1)
    said = ipv4(1, icmp + bytes(6) + wire.frames[0].data[14:], *wire.addresses[::-1])
    other = Scene(hosts=(2, 3)).close(9)
    document = analyze(by_time(wire.frames, [Frame(wire.time_ns, ethernet(said))], other))
    assert (
        problems(document) == ["dead-portal"]
        and ("in a routing loop" in message(document)) == is_loop
    )
