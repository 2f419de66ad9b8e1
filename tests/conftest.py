from itertools import count

import pytest
from hypothesis import HealthCheck, settings

from tests.support.files import pcap, read_pcap
from tests.support.running import figures, report, sample

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def save(tmp_path):
    """Write bytes, or frames as a pcap, under a name that gives nothing away."""
    numbers = count()

    def write(content, **how):
        path = tmp_path / f"file{next(numbers)}"
        path.write_bytes(content if isinstance(content, bytes) else pcap(content, **how))
        return path

    return write


@pytest.fixture
def analyze(save):
    return lambda content, *options: report("analyze", save(content), *options)


@pytest.fixture(scope="session")
def lossy():
    """The frames of a real capture with loss, taken at the receiver."""
    return read_pcap(sample("header-digest-loss"))


@pytest.fixture(scope="session")
def lossy_figures():
    return figures(report("analyze", sample("header-digest-loss")))
