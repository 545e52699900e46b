"""The project's promises about itself: its layers, its public surface, and its manual."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import twistjax as tj
from tests import public_api

ROOT = Path(__file__).parent.parent
LAYERS = [
    ["_version", "_machine"],
    ["_core"],
    ["_method"],
    ["_tracing"],
    ["_compile"],
    ["_solvers"],
    ["_flow", "_parallel"],
    ["_maps"],
    ["_plain"],
    ["_orbits"],
    ["_models", "asymptotics"],
    ["_schema", "_tracks", "_attractors"],
    ["_sweeps", "_bifurcations"],
    ["_fitting", "_chart"],
    ["_design"],
    ["plot", "vehicles", "_files"],
    ["_study"],
    ["_twistcar"],
    ["_explorer"],
    ["_cli"],
    ["_command"],
    ["__main__"],
]


def imported_parts(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (
                name.split(".")[1] for alias in node.names if (name := prefix + alias.name).startswith("twistjax.")
            )


def test_imports_point_only_down_the_layers():
    level = {part: number for number, parts in enumerate(LAYERS) for part in parts}
    files = [file for file in (ROOT / "twistjax").rglob("*.py") if file != ROOT / "twistjax" / "__init__.py"]
    edges = {
        (file.relative_to(ROOT).with_suffix("").parts[1], target) for file in files for target in imported_parts(file)
    }
    assert ("_cli", "_core") in edges and not [edge for edge in edges if level[edge[0]] < level[edge[1]]]


def test_all_that_the_docs_have_ever_promised_is_still_offered():
    assert not sorted(public_api.recorded() - set(public_api.offered()))


def test_all_that_the_docs_promise_is_recorded():
    assert not sorted(public_api.documented() - public_api.recorded()), "Run `python -m tests.public_api`."


def test_the_docs_show_no_flag_or_keyword_that_is_not_offered():
    """This covers the calls that are no examples, and so are never run."""
    offered = {(name, public_api.word_of(part)) for name, part in public_api.offered() if part}
    code = "\n".join(map(public_api.code_on, public_api.USER_PAGES))
    commands = re.findall(r"(?:^|`)(twistjax [a-z]+) ([^`#\n]*)", code, re.MULTILINE)
    calls = re.findall(r"(?:`|tj\.)(\w+)\(([^()]*)\)", code)
    flags = {(command, flag) for command, rest in commands for flag in re.findall(r"--[-\w]+", rest)}
    keywords = {(name, word) for name, rest in calls if name in tj.__all__ for word in re.findall(r"(\w+)=", rest)}
    assert ("twistjax sweep", "--grid") in flags and ("sweep", "paired") in keywords
    assert not (flags | keywords) - offered
    assert not set(re.findall(r"`(--[-\w]+)", code)) - {part for _, part in offered} - {"--help", "--version"}


def test_the_api_page_names_everything():
    text = "".join((ROOT / "docs" / page).read_text(encoding="utf-8") for page in ("api.md", "asymptotics.md"))
    names = [*tj.__all__, *tj.plot.__all__, *tj.asymptotics.__all__, *tj.vehicles.__all__, *tj.Status.__members__]
    assert not [name for name in names if not name.startswith("_") and not re.search(rf"`{name}\b", text)]


def test_importing_turns_on_64_bits_and_nothing_else():
    script = """
import os, jax
before = dict(os.environ), dict(jax.config.values)
import twistjax
assert dict(os.environ) == before[0] and dict(jax.config.values) == before[1] | {"jax_enable_x64": True}
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


def test_importing_does_not_depend_on_how_the_process_was_started(tmp_path):
    (tmp_path / "twistjax").write_text("import twistjax, jax\nassert jax.config.jax_enable_x64")
    assert subprocess.run([sys.executable, tmp_path / "twistjax"], check=False).returncode == 0
    module = subprocess.run([sys.executable, "-m", "twistjax", "--version"], capture_output=True, text=True, check=True)
    assert module.stdout.split() == ["twistjax", tj.__version__]


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target
