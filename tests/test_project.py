"""The notebooks, the pins and the reference agree with what they describe."""

import re
import subprocess
import sys
import tomllib

import nbformat
import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import cpe_core
from tools.refresh import NOTEBOOKS, ROOT


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_was_run_from_top_to_bottom_and_is_fit_to_publish(path):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    # nbval passes a notebook whose outputs were cleared.
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert not re.search("nbval", path.read_text("utf-8"), re.IGNORECASE)
    for cell in cells:
        for output in cell.outputs:
            assert output.get("name") != "stderr"
            text = output.get("text") or output.data.get("text/plain", "")
            assert not re.search(r"(?<![\w.])/\w+/|[A-Z]:\\", text), "a path of some machine"
            if "image/png" in output.get("data", {}):
                assert cell.metadata.mystnb.figure.caption and cell.metadata.mystnb.image.alt


def test_every_chapter_is_in_the_table_of_contents():
    listed = re.findall(r"notebooks/(\w+)", (ROOT / "_toc.yml").read_text())
    assert listed == [path.stem for path in NOTEBOOKS[1:]]


def test_the_reference_lists_the_public_interface():
    listed = re.findall(
        r"auto(?:function|class|exception):: cpe_core\.(\w+)", (ROOT / "book/api.md").read_text()
    )
    assert sorted([*listed, "plants"]) == sorted(cpe_core.__all__)


def test_pins_meet_the_declared_dependencies_and_conda_uses_them():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    groups, extras = project["dependency-groups"], project["project"]["optional-dependencies"]
    declared = sum(
        extras.values(), project["project"]["dependencies"] + groups["book"] + groups["test"]
    )
    pins = re.findall(r"^([\w.-]+)==(\S+)", (ROOT / "requirements.txt").read_text(), re.MULTILINE)
    for wanted in map(Requirement, declared):
        versions = [version for name, version in pins if name == canonicalize_name(wanted.name)]
        assert wanted.name == "cpe_core" or (
            versions and all(v in wanted.specifier for v in versions)
        )
    conda = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    assert conda[0] == project["project"]["requires-python"].replace(">", "python")
    assert conda[-1] == {"pip": ["-r requirements.txt", "-e ."]}


def test_importing_the_library_loads_nothing_heavy():
    check = "import sys, cpe_core; print({'cvxpy', 'matplotlib', 'pandas'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", check], text=True).strip() == "set()"
