import pytest

from tests.support.pdus import Session
from tests.support.running import known_ranges
from tests.support.wire import Wire


@pytest.fixture
def letters(save, tmp_path):
    """For each image a letter a block: - where it is unknown, 0 for zeros."""

    def letters(source, *options):
        frames = Wire().play(source.pdus).frames if isinstance(source, Session) else source
        letters.report, images = known_ranges(save(frames), tmp_path / "out", *options)
        shown = []
        for ranges in images:
            text = ""
            for offset, data, confirmed in ranges:
                firsts = data[::512].decode().replace("\0", "0")
                text = text.ljust(offset // 512, "-") + (firsts if confirmed else firsts.lower())
            shown.append(text)
        return " ".join(shown)

    return letters
