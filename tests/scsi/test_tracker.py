"""Random sessions, recorded well and badly, against the disk that really took the commands."""

from itertools import chain

import pytest

from tests.support.model import BLOCK, changing_capture, mirrored, random_capture
from tests.support.running import known_ranges, report

SEEDS = range(20)
PARTS = ("loss_s", "path_s", "array_s", "host_s", "unknown_s")


def blocks_of(path, folder):
    return pieces_of(chain(*known_ranges(path, folder)[1]))


def pieces_of(ranges):
    """Each known piece of a block: its number, the offset in it, its bytes, if it is confirmed."""
    for offset, data, confirmed in ranges:
        while data:
            size = BLOCK - offset % BLOCK
            yield offset // BLOCK, offset % BLOCK, data[:size], confirmed
            offset, data = offset + size, data[size:]


@pytest.mark.parametrize("seed", SEEDS)
def test_with_nothing_dropped_confirmed_blocks_are_final(seed, save, tmp_path):
    frames, disk, commands = random_capture(seed)
    path = save(mirrored(frames, seed))
    pieces = list(blocks_of(path, tmp_path))
    assert all(data in disk.held[lba] for lba, _, data, _ in pieces)
    assert all(data == disk.blocks[lba] for lba, _, data, confirmed in pieces if confirmed)
    rows = report("commands", path)
    assert {row["outcome"] for row in rows} == {"answered"}
    assert sorted((row["task_tag"], row["lba"] or 0, row["failed"]) for row in rows) == sorted(
        (f"0x{c.tag:08x}", c.lba * (c.kind != "unmap"), c.fate != "good") for c in commands
    )


def test_with_nothing_dropped_most_blocks_are_confirmed(save, tmp_path):
    captures = (mirrored(random_capture(seed)[0], seed) for seed in SEEDS[:10])
    confirmed = [piece[3] for frames in captures for piece in blocks_of(save(frames), tmp_path)]
    assert sum(confirmed) > 0.7 * len(confirmed) > 250


CHANGES = [
    *((seed, ("remap", "medium", "other-lun")) for seed in [*range(40), 277, 425, 693, 755, 1182]),
    *((seed, (kind,)) for kind in ("async", "inquiry-changed", "away") for seed in range(10)),
]


@pytest.mark.parametrize(("seed", "kinds"), CHANGES, ids=str)
def test_an_image_holds_one_volume_however_the_lun_changes(seed, kinds, save, tmp_path):
    frames, disks, _ = changing_capture(seed, kinds=kinds)
    _, images = known_ranges(save(mirrored(frames, seed)), tmp_path)
    assert images
    for ranges in images:
        pieces = list(pieces_of(ranges))
        assert any(
            all(
                data == disk.blocks[lba] if confirmed else data in disk.held[lba]
                for lba, _, data, confirmed in pieces
            )
            for disk in disks
        )


@pytest.mark.parametrize("drop_rate", [0.05, 0.2])
@pytest.mark.parametrize("seed", SEEDS)
def test_no_known_block_is_misplaced(seed, drop_rate, save, tmp_path):
    frames, disk, _ = random_capture(seed)
    pieces = list(blocks_of(save(mirrored(frames, seed, drop_rate=drop_rate)), tmp_path))
    assert pieces
    for lba, at, data, _ in pieces:
        assert any(held[at : at + len(data)] == data for held in disk.held[lba]), (lba, data)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_parts_add_up(seed, save):
    path = save(mirrored(random_capture(seed)[0], seed, drop_rate=seed % 3 * 0.04))
    rows = report("commands", path)
    for row in rows:
        assert min(row[part] for part in PARTS) >= 0
        assert sum(row[part] for part in PARTS) == pytest.approx(row["total_s"], abs=1e-12)
