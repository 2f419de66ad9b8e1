"""Segments that reached their receiver and were asked for again, and a listener that is full."""

import dpkt
import pytest

from tests.support.packets import patched
from tests.support.pdus import cdb10
from tests.support.running import message, problems
from tests.support.scenes import Scene, by_time
from tests.support.wire import INITIATOR, SYN, TARGET, Wire


def summed(frame):
    return frame.carrying(bytes(dpkt.ethernet.Ethernet(frame.data)))


def captured_at_the_host(lost, discarded, *, is_damaged=False):
    """Return reads of eight segments, of which the first are lost and the next are discarded."""
    scene = Scene(handshake=False)
    wire, session, frames, damaged = scene.wire, scene.session, [], set()
    wire.frames.clear()  # the target acknowledged those at once, as if the capture were there
    session.data_in(session.command(cdb10(0x28, 7, 1), 512, 0xC1), bytes(512))
    for side, delay_s in ((INITIATOR, 5e-4), (TARGET, 1e-5)):
        wire.send(side, session.pdus[side - 2])
        wire.ack(1 - side, after_s=delay_s)
    for _ in range(6):
        session.data_in(session.command(cdb10(0x28, 7, 16), 8192, 0xC1), bytes(8192))
        command, answer = session.pdus[-2:]
        wire.send(INITIATOR, command)
        wire.ack(TARGET, after_s=5e-4)
        start, offsets = wire.sent[TARGET], range(0, len(answer), 1030)
        wire.sent[TARGET] += len(answer)
        for number, at in list(enumerate(offsets))[lost:]:
            wire.packet(TARGET, start + at, answer[at : at + 1030])
            if is_damaged and number < lost + discarded:
                damaged.add(len(wire.frames) - 1)
            wire.ack(INITIATOR, start)
        for number, at in list(enumerate(offsets))[: lost + discarded]:
            wire.packet(TARGET, start + at, answer[at : at + 1030], after_s=1e-3)
            is_last = number + 1 == lost + discarded
            wire.ack(INITIATOR, None if is_last else start + at + 1030)
    for index, frame in enumerate(map(summed, wire.frames)):
        frames.append(patched(frame, 200, b"\1") if index in damaged else frame)
    return frames


@pytest.mark.parametrize(
    ("lost", "discarded", "is_damaged", "reason"),
    [
        (1, 7, False, "keeps nothing behind a hole"),
        (0, 1, True, "checksums were bad"),
        (0, 1, False, "mirror port"),
    ],
)
def test_the_receiver_is_named_with_the_reason(lost, discarded, is_damaged, reason, analyze):
    document = analyze(captured_at_the_host(lost, discarded, is_damaged=is_damaged))
    assert problems(document) == ["discarded-segments"] and reason in message(document)
    assert f"discarded {6 * discarded} segments" in message(document)
    assert document["totals"]["lost_segments"] == 6 * lost


@pytest.mark.parametrize(("is_serving", "code"), [(True, "full-listener"), (False, "dead-portal")])
def test_ignored_syns_beside_a_working_session(is_serving, code, analyze):
    scene, attempts = Scene(), Wire(ports=(50001, 3260), handshake=False)
    for wait_s in (0.5, 1, 2):
        attempts.packet(INITIATOR, -1, flags=SYN, after_s=wait_s)
    for _ in range(25 * is_serving):
        scene.idle(0.2).serve()
    assert problems(analyze(by_time(scene.frames, attempts.frames))) == [code]
