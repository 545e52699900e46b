"""The project's promises about itself: its layers, its public surface, and its manual."""

import ast
import dataclasses
import enum
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
import typer.main

import twistjax as tj
from twistjax._command import app
from twistjax._files.layout import KINDS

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
    ["_twistcar"],
    ["plot", "vehicles", "_files"],
    ["_study"],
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


def signature(function):
    parameters = [each.replace(annotation=each.empty) for each in inspect.signature(function).parameters.values()]
    return str(inspect.Signature(parameters))


def public_surface():
    things = {name: getattr(tj, name) for name in tj.__all__} | {
        f"result {name}": kind for name, kind in KINDS.items() if name not in tj.__all__
    }
    things |= {
        f"{name}.{inner}": getattr(things[name], inner)
        for name in ("asymptotics", "plot", "vehicles")
        for inner in things[name].__all__
    }
    for name, thing in things.items():
        if inspect.isfunction(thing):
            yield name + signature(thing)
        elif isinstance(thing, enum.EnumType):
            yield from (f"{name}.{member.name} = {member.value}" for member in thing)
        elif dataclasses.is_dataclass(thing):
            fields = [field.name for field in dataclasses.fields(thing)]
            if issubclass(thing, tj.ForcedSystem):
                yield f"{name}({', '.join(fields)})"
            for member in {member for member in [*fields, *dir(thing)] if not member.startswith("_")}:
                method = inspect.getattr_static(thing, member, None)
                yield f"{name}.{member}" + (signature(method) if inspect.isfunction(method) else "")
        elif thing is tj.Analysis:
            members = {member: value for member, value in vars(thing).items() if not member.startswith("_")}
            yield from (f"{name}.{key}" + (signature(x) if inspect.isfunction(x) else "") for key, x in members.items())
        else:
            yield name
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"twistjax {name} {parameter.opts[0]}" for parameter in command.params)


def test_the_public_surface_is_the_recorded_one():
    """A released line may gain an optional argument at its end. It may not change otherwise, or go."""
    assert sorted(public_surface()) == (ROOT / "tests" / "public_api.txt").read_text().splitlines()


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
