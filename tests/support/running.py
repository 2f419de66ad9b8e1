"""Run the command line in this process, and find the captures that the tests use."""

import io
import json
import os
import shutil
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import NamedTuple

import pytest

from iscsisync.cli.main import invoke

ROOT = Path(__file__).parents[2]
RECORDINGS = ROOT / "tests" / "recordings"
SHARED = ROOT.parent / "shared" / "captures"
PUBLIC = SHARED / "public"
needs_public = pytest.mark.skipif(not PUBLIC.is_dir(), reason="other people's captures are absent")
needs_tshark = pytest.mark.skipif(not shutil.which("tshark"), reason="tshark is not installed")


def sample(name):
    return ROOT / "sample_pcaps" / f"{name}.pcap.gz"


def lab(name):
    """Those that are also samples are kept only there."""
    return sample(name) if sample(name).exists() else RECORDINGS / "lab" / f"{name}.pcap.gz"


class Run(NamedTuple):
    code: int
    out: str
    err: str


def run(*arguments):
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        code = invoke([str(argument) for argument in arguments])
    return Run(code, out.getvalue(), err.getvalue())


def report(*arguments):
    """The JSON of a command that must succeed."""
    result = run(*arguments, "--format", "json")
    assert result.code == 0, result.err
    return json.loads(result.out)


def codes(document):
    return {warning["code"] for warning in document["warnings"]}


def findings(document):
    return {finding["code"]: finding["frames"] for finding in document["findings"]}


def figures(document):
    """What must not depend on the form in which the traffic was captured."""
    keys = (
        "src",
        "dst",
        "sender",
        "bytes",
        "missing_bytes",
        "unframed_bytes",
        "pdus",
        "opcodes",
        "schemes",
    )
    return [{key: stream[key] for key in keys} for stream in document["streams"]]


def buffered(document):
    return {name: held["buffered_bytes"] for name, held in document["totals"]["schemes"].items()}


def kernel(name):
    if name == "blackout.at-initiator":
        return sample("outage")
    return RECORDINGS / "kernel" / f"{name}.pcap.gz"


def everyday(name):
    return RECORDINGS / "everyday" / f"{name}.at-initiator.pcap.gz"


def stacks(name):
    return RECORDINGS / "stacks" / f"{name}.pcap.gz"


def problems(document):
    assert document["verdict"]["fault"] == bool(document["problems"])
    return [problem["code"] for problem in document["problems"]]


def known_ranges(capture, folder, *options):
    """The report of `extract`, and for each image its (offset, bytes, confirmed)."""
    document, images = report("extract", capture, "--output", folder, "--force", *options), []
    for image in document["images"]:
        with (folder / image["image"]).open("rb") as file:
            images.append([])
            for entry in json.loads((folder / image["manifest"]).read_text())["ranges"]:
                file.seek(entry["offset"])
                images[-1].append((entry["offset"], file.read(entry["length"]), entry["confirmed"]))
    return document, images


needs_posix = pytest.mark.skipif(
    os.name != "posix", reason="it needs POSIX signals, pipes or files"
)


def message(document):
    return document["verdict"]["message"]


def finding(document, code):
    (item,) = (finding for finding in document["findings"] if finding["code"] == code)
    return item
