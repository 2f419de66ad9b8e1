"""The layers keep their order, and the manuals say what the program does."""

import ast
import inspect
import re
import shutil
import subprocess
import sys
from collections import Counter, defaultdict
from pathlib import Path

import pytest

from iscsisync import api
from iscsisync.cli.main import cli
from iscsisync.common.codes import Code
from iscsisync.diagnosis.problems.judge import KINDS
from iscsisync.simulation.parameters import PARAMETERS
from iscsisync.simulation.trials.experiment import Experiment
from tests.support.running import ROOT, run
from tools.make_man import man_pages

# In each package, a folder imports only from the folders before it.
LAYERS = {
    "iscsisync": "common capture tcp iscsi placement pipeline scsi diagnosis simulation "
    "workflows output cli",
    "iscsisync.capture": "formats decode",
    "iscsisync.diagnosis": "events latency two_point problems",
    "iscsisync.simulation": "network workload sender trials rare_loss sweep",
    "iscsisync.workflows": "listings losses analyze simulate check cut extract",
}
PAGES = [
    *sorted(ROOT.glob("*.md")),
    ROOT / "sample_pcaps/README.md",
    *sorted(ROOT.glob("docs/*.md")),
]


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def imports_of(path):
    """Yield the full name of everything that a file imports."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (prefix + alias.name for alias in node.names)


def test_every_package_with_several_folders_has_an_order():
    folders = defaultdict(set)
    for path in ROOT.glob("iscsisync/*/**/__init__.py"):
        folders[module_name(path.parent.parent)].add(path.parent.name)
    several = {package: names for package, names in folders.items() if len(names) > 1}
    assert several == {package: set(order.split()) for package, order in LAYERS.items()}


@pytest.mark.parametrize("package", LAYERS)
def test_no_layer_imports_a_later_one(package):
    layers = [f"{package}.{name}." for name in LAYERS[package].split()]
    wrong = [
        f"{module_name(path)} imports {name}"
        for rank, layer in enumerate(layers)
        for path in ROOT.joinpath(*layer.split(".")).rglob("*.py")
        for name in imports_of(path)
        if f"{name}.".startswith(tuple(layers[rank + 1 :]))
    ]
    assert not wrong


def test_only_the_command_line_imports_click():
    users = [path for path in ROOT.glob("iscsisync/**/*.py") if "click" in imports_of(path)]
    assert {path.parent.name for path in users} == {"cli"}


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name
        for path in ROOT.glob("iscsisync/**/*.py")
        for node in ast.parse(path.read_text()).body
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, uses in names.items() if uses > 1] == []


def test_every_package_says_what_it_does():
    for path in ROOT.glob("iscsisync/**/__init__.py"):
        assert ast.get_docstring(ast.parse(path.read_text())), path


def test_the_table_of_parameters_matches_the_experiment_and_the_library():
    fields = {parameter.field for parameter in PARAMETERS}
    assert fields == set(Experiment.__dataclass_fields__) - {"schemes"}
    keywords = inspect.signature(api.simulate).parameters
    assert {parameter.keyword for parameter in PARAMETERS} <= set(keywords)


def test_the_man_pages_are_fresh():
    assert {path.name: path.read_text() for path in ROOT.glob("man/*")} == man_pages(), (
        "run: make man"
    )


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "sample_pcaps", tmp_path / "sample_pcaps")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TZ", "UTC")


def shell(line):
    script = f'set -o pipefail; iscsisync() {{ "{sys.executable}" -m iscsisync "$@"; }}; {line}'
    result = subprocess.run(["bash", "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, f"{line}\n{result.stderr}"
    return result.stdout


@pytest.mark.slow
@pytest.mark.parametrize("name", cli.commands)
def test_the_examples_in_the_help_run(name, checkout):
    examples = re.findall(
        r"^    (.*iscsisync .*)$", run(name, "--help").out.partition("Examples:")[2], re.M
    )
    assert examples and all(shell(line) is not None for line in examples)


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_pages_show_real_output_and_their_links_lead_somewhere(page, checkout):
    text = page.read_text()
    for block in re.findall(r"```console\n(.*?)```", text, re.S):
        for command, shown in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", block, re.M):
            if shutil.which(command.split()[0]) or command.startswith("iscsisync"):
                assert shell(command) == shown, command
    for code in re.findall(r"```python\n(.*?)```", text, re.S):
        subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
    for target in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / Path(target)).exists(), target


def test_every_warning_is_documented():
    source = "".join(path.read_text() for path in ROOT.glob("iscsisync/**/*.py"))
    found = set(re.findall(r'WarningMessage\(\s*"([a-z-]+)"', source))
    assert len(found) > 30
    found |= {*Code, *(kind.code for kind in KINDS)}
    assert found - set(re.findall(r"`([a-z-]+)`", (ROOT / "docs/warnings.md").read_text())) == set()
