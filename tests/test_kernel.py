"""Linux's own initiator and target, against the kernel's trace and the LUNs' final contents."""

import gzip
import re

import pytest

from tests.support.running import RECORDINGS, kernel, known_ranges, report

FOLDER = RECORDINGS / "kernel"
TRACED = [
    path.name.removesuffix(".pcap.gz")
    for path in sorted(FOLDER.glob("*.pcap.gz"))
    if (FOLDER / f"{path.name.split('.')[0]}.trace.gz").exists()
] + ["blackout.at-initiator"]
FAILURE = r"cmd_done.*cmnd=\((READ|WRITE)_1\d lba=(\d+).*(?:DISRUPTED|CHECK_COND|RESERVATION)"


def beside(name, suffix):
    return gzip.decompress((FOLDER / f"{name.split('.')[0]}.{suffix}.gz").read_bytes())


@pytest.mark.parametrize("name", TRACED)
def test_each_confirmed_byte_is_final(name, tmp_path):
    document, images = known_ranges(kernel(name), tmp_path)
    for image, ranges in zip(document["images"], images, strict=True):
        final = beside(name, f"lun{image['lun']}.img")
        assert all(
            final[at : at + len(data)] == data for at, data, confirmed in ranges if confirmed
        )
        assert image["unconfirmed_bytes"] < image["known_bytes"] / 3
    assert images


def test_one_target_merges_the_paths(tmp_path):
    _, images = known_ranges(kernel("two-paths.without-logins"), tmp_path, "--one-target")
    assert images == [[(0, beside("two-paths", "lun0.img"), True)]]


@pytest.mark.parametrize("name", [name for name in TRACED if name.endswith("at-initiator")])
def test_the_failed_reads_and_writes_are_the_kernels(name):
    theirs = [(kind, int(lba)) for kind, lba in re.findall(FAILURE, beside(name, "trace").decode())]
    rows = report("commands", kernel(name), "--failed")
    ours = [
        (row["operation"].partition("(")[0], row["lba"]) for row in rows if row["lba"] is not None
    ]
    assert sorted(ours) == sorted(theirs)


@pytest.mark.parametrize(
    ("name", "cause", "least_share"),
    [
        *((f"slow-array.at-{end}", "array", 0.9) for end in ("initiator", "target")),
        *((f"long-path.at-{end}", "path", 0.9) for end in ("initiator", "target")),
        *((f"tail-loss.at-{end}", "loss", 0.9) for end in ("initiator", "target")),
        *((f"mtu-hole.at-{end}", "mtu", None) for end in ("initiator", "target")),
        *((f"blackout.at-{end}", "outage", None) for end in ("initiator", "target")),
        ("mtu-hole-writes.at-target", "mtu", None),
        ("short-outage.at-initiator", "outage", None),
        ("flip-read.at-initiator", "corruption", None),
        ("flip-write.at-target", "corruption", None),
        ("errors.at-initiator", "errors", None),
        ("slow-array-busy.at-initiator", "array", 0.8),
        ("slow-array-loss.at-initiator", "array", 0.8),
        ("slow-array-long-path.at-initiator", "array", 0.6),  # 60 ms, and 20 for each round trip
        ("slow-link-busy.at-target", "path", 0.9),
    ],
)
def test_the_verdict_names_the_fault_that_was_put_in(name, cause, least_share):
    document = report("analyze", kernel(name))
    assert document["verdict"]["cause"] == cause and document["verdict"]["frames"]
    assert not least_share or document["commands"]["time_shares"][cause] >= least_share
    assert "capture-loss" not in {warning["code"] for warning in document["warnings"]}


def test_a_healthy_login_raises_no_alarm():
    document = report("analyze", kernel("ext4.at-initiator"))
    assert {finding["severity"] for finding in document["findings"]} == {"note"}
    assert document["verdict"]["message"].startswith("No fault was found")
    assert [volume["lun"] for volume in document["volumes"]] == [0, 300]  # the slower first
