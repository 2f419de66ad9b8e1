"""`extract`, fourth step: the bytes that each command read or changed, and their data."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import Enum, auto

from iscsisync.scsi.cdb import Effect
from iscsisync.workflows.extract.operations import Completion, LeftOut, Operation, Part
from iscsisync.workflows.extract.spool import Spool
from iscsisync.workflows.extract.volumes import PROTECTION_BYTES, Disk

# Past this much in a volume, WRITE SAME's blocks become unknown rather than being written out.
_PATTERN_BYTES = 1 << 30


class Action(Enum):
    READ = auto()
    WRITE = auto()  # the old contents are gone, even if the capture lacks the new
    DOUBT = auto()  # the old contents may be gone


@dataclass(slots=True, eq=False)
class Touch:
    operation: Operation
    kind: Action
    start: int
    end: int
    parts: list[Part] = field(default_factory=list)  # with offsets in the volume
    period: int = 0  # the block size, if the data is one repeated block
    is_foreign: bool = False  # the command's path may or may not lead to this volume


def touches_of(volume: Disk, spool: Spool, max_bytes: int) -> Iterator[Touch]:
    """Yield what each command read or changed. Unusable data goes to `volume.left_out`."""
    block, capacity, pattern_bytes = volume.block_bytes, volume.described.blocks, 0
    limit = min(max_bytes, capacity * block) if capacity else max_bytes
    for operation in sorted(volume.operations, key=lambda operation: operation.began, reverse=True):
        access, reason = operation.access, None
        start = (access.lba or 0) * block
        # With no block size it may have touched anything, which matters to a possible twin.
        end = limit if access.blocks is None or not block else start + access.blocks * block
        touch = Touch(operation, _kind(operation), min(start, limit), min(end, limit))
        if access.effect is Effect.WRITE_SAME and block:
            if (
                access.blocks or capacity
            ) and pattern_bytes + touch.end - touch.start <= _PATTERN_BYTES:
                _add_pattern(touch, volume, spool)
                pattern_bytes += sum(part.size for part in touch.parts)
        elif access.effect in (Effect.READ, Effect.WRITE, Effect.COMPARE_AND_WRITE):
            if not block:
                reason = "block-size-unknown"
            elif end > limit:
                reason = "out-of-range"
            else:
                reason = _add_data(touch, block)
        if reason:
            volume.left_out.append(LeftOut(reason, operation.began.frame, operation.length))
        if touch.start < touch.end:
            yield touch
    volume.left_out.sort(key=lambda entry: entry.frame)


def _kind(operation: Operation) -> Action:
    effect = operation.access.effect
    if effect is Effect.READ:
        return Action.READ
    is_certain = operation.result is Completion.DONE and effect is not Effect.MAY_CHANGE
    return Action.WRITE if is_certain else Action.DOUBT


def _add_data(touch: Touch, block: int) -> str | None:
    """Attach a command's data to its blocks, or return why the data does not fit them."""
    operation, size = touch.operation, touch.end - touch.start
    if not size:
        return None
    blocks, stride = size // block, block
    skipped = size if operation.access.effect is Effect.COMPARE_AND_WRITE else 0
    if operation.access.protected and operation.length != size:
        stride += PROTECTION_BYTES
    needed = blocks * stride + skipped
    if (operation.length > needed and operation.result is Completion.DONE) or (
        stride > block and operation.length != needed
    ):
        return "length-mismatch"
    is_short = operation.moved < needed and touch.kind is Action.WRITE
    if is_short:
        touch.kind = Action.DOUBT
    end = min(operation.moved, needed) - skipped
    for part in operation.parts:
        at, spooled = part.offset - skipped, part.spooled
        low, high = max(at, 0), min(at + part.size, end)
        touch.parts += [
            Part(touch.start + offset, spooled + position - at, length)
            for position, offset, length in _without_protection(low, high, block, stride)
        ]
    return "short-write" if is_short else None


def _without_protection(
    low: int, high: int, block: int, stride: int
) -> Iterator[tuple[int, int, int]]:
    """Yield the block data in a part of a transfer, without any protection information.

    Each item is the offset in the transfer, the offset in the blocks, and the length.
    """
    if stride == block:
        if low < high:
            yield low, low, high - low
        return
    for index in range(low // stride, -(-high // stride)):
        start, end = max(low, index * stride), min(high, index * stride + block)
        if start < end:
            yield start, index * block + start - index * stride, end - start


def _add_pattern(touch: Touch, volume: Disk, spool: Spool) -> None:
    access, block = touch.operation.access, volume.block_bytes
    data = bytes(block) if access.has_no_data else spool.joined(touch.operation.parts, 0, block)
    # Blocks that are unmapped instead of written are zeros only if the volume says so.
    reads_zero = volume.described.unmapped_reads_zero and not any(data)
    if len(data) == block and not access.stamps_blocks and (reads_zero or not access.unmaps):
        touch.parts = [Part(touch.start, spool.append(data), touch.end - touch.start)]
        touch.period = block
