import json
import os
import re
import shlex
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image

import twistjax as tj
from tests.commands import refuse, succeed
from tests.oracles import REFERENCE

pytestmark = pytest.mark.usefixtures("in_a_folder_of_its_own")


def summary(folder="out"):
    with open(f"{folder}/summary.json") as file:
        return json.load(file)


def test_help_and_version_do_not_load_the_solvers():
    script = [sys.executable, "-X", "importtime", "-c", "from twistjax._command import main; main()"]
    for flag in ("--help", "--version"):
        run = subprocess.run([*script, flag], capture_output=True, text=True, check=True, cwd=ROOT)
        assert "twistjax" in run.stdout and not re.search(r"\| +(diffrax|xarray|matplotlib)$", run.stderr, re.MULTILINE)


@pytest.mark.slow
def test_analyze_table_1_from_a_file_with_a_hostile_name(tmp_path):
    name = "<img src=x onerror=alert(1)>&.toml"
    succeed("init", name)
    printed, found = succeed("analyze", name, "--out", "out"), summary()
    assert printed.startswith("The vehicle runs straight, at 0.007578 m/s.")
    assert found["stable"] and found["regime"] == "straight" and found["best_stable_delta"] == found["optimal_delta"]
    known, case = REFERENCE["bifurcations"], REFERENCE["vehicle_symmetric_orbit"]["cases"][0]
    assert_allclose(
        [found["mean_speed"], found["mean_power"], found["optimal_delta"]],
        [case["mean_speed"], case["mean_power"], 0.1543509332],
        rtol=1e-8,
    )
    for kind in ("pitchfork", "fold"):
        assert found[kind]["frequency_distance"] == pytest.approx(1.72 - known[f"{kind}_omega"] / 4, abs=1e-8)
        assert found[kind]["delta"] == pytest.approx(known[f"{kind}_delta"], rel=1e-3)
    assert [curve.kind for curve in tj.load("out/curves.nc")] == ["pitchfork", "fold"]
    cells = tj.load("out/sweep.nc")
    assert cells.ok.shape == (256, 256) and cells.ok.all() and cells.stable.any() and not cells.stable.all()

    class Page(HTMLParser):
        tags, text = [], []

        def handle_starttag(self, tag, attributes):
            self.tags.append((tag, dict(attributes)))

        def handle_data(self, data):
            self.text.append(data)

    Page().feed((tmp_path / "out" / "report.html").read_text(encoding="utf-8"))
    sources = [attributes["src"] for _, attributes in Page.tags if "src" in attributes]
    assert len(sources) == 6 and all(source.startswith("data:image/png") for source in sources)
    assert not {"script", "link", "a"} & {tag for tag, _ in Page.tags} and f"Vehicle: {name}" in Page.text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "regime", "folds"),
    [
        (["omega=4"], "circling", True),
        (["omega=6.4"], "bistable", True),
        (["amplitude=0.1", "omega=8"], "straight", False),
    ],
)
def test_analyze_other_regimes(settings, regime, folds):
    printed, found = succeed("analyze", *(f"--set={setting}" for setting in settings)), summary()
    assert found["regime"] == regime and (found["fold"] is not None) == folds and not found["notes"]
    if regime == "circling":
        assert not found["optimal_is_stable"] and "differs" in printed
        assert_allclose([found["optimal_delta"], found["best_stable_delta"]], [0.188257629, 0.2976789438], atol=1e-4)


@pytest.mark.slow
def test_a_failed_analysis_leaves_the_earlier_one_whole(tmp_path, monkeypatch):
    def full(findings, source, captions):
        assert len(captions) == 6 and all(file.exists() for file in captions)
        raise OSError(28, "No space left on device", "report.html")

    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "summary.json").write_text("earlier")
    monkeypatch.setattr("twistjax._study.report.page", full)
    monkeypatch.setattr(sys, "executable", "false")  # and the process that should draw some figures dies
    refuse("No space left", "analyze")
    assert os.listdir("out") == ["summary.json"] and (tmp_path / "out" / "summary.json").read_text() == "earlier"


def test_diagram_basins_and_simulate():
    assert "subcritical pitchfork   6.04197" in succeed("diagram", "--range", "4:8")
    assert [point.kind for point in tj.load("out/diagram.nc").bifurcations] == ["pitchfork", "fold", "fold"]

    succeed("basins", "--set", "angular_frequency=1.6", "--grid", "phi=-1:0.2:3", "--out", "b.nc")
    result = tj.load("b.nc")
    assert result.labels.tolist() == [0, 1, 2] and result.attractors[1].mean["v"] == pytest.approx(0.15 * 0.04008458101)

    state = REFERENCE["vehicle_symmetric_orbit"]["cases"][0]["steering_yawrate_speed"]
    succeed(
        "simulate",
        f"--start={','.join(map(str, state))}",
        "--duration",
        2 * np.pi / 1.72,
        "--animate",
        "--out",
        "run.csv",
    )
    table = np.genfromtxt("run.csv", delimiter=",", names=True)
    assert_allclose(
        [table[name][-1] for name in ("phi", "sigma", "v", "theta", "torque")], [*state, 0, 0.1288569204], atol=1e-8
    )
    with Image.open("run.gif") as animation:
        assert animation.n_frames > 10
    assert all(map(os.path.exists, ["run.png", "b.png", "out/diagram.png", "out/diagram.csv"]))


@pytest.mark.slow
def test_optimize_writes_a_stable_vehicle_and_spares_its_input(tmp_path):
    succeed("init", "--set", "omega=4")
    original = (tmp_path / "vehicle.toml").read_bytes()
    printed = succeed("optimize", "vehicle.toml", "--vary", "rotor_position=0.02:0.3")
    best = tj.Vehicle.from_file("out/optimized.toml")
    assert (
        best.rotor_position == pytest.approx(0.6 * 0.2976789438, abs=1e-4) and tj.symmetric_orbit(best.reduced()).stable
    )
    assert re.search(r"\(unstable\).*\(stable\)", printed) and "Held back by floquet_margin" in printed

    succeed("optimize", "vehicle.toml", "--vary", "delta=0.05:0.5", "--allow-unstable", "--out", "free.toml")
    assert tj.Vehicle.from_file("free.toml").reduced().delta == pytest.approx(0.188257629, abs=1e-6)
    refuse("floquet_margin", "optimize", "vehicle.toml", "--vary", "rotor_position=0.02:0.1", "--out", "none")
    refuse(
        "never overwritten", "optimize", "vehicle.toml", "--vary", "rotor_position=0.02:0.3", "--out", "./vehicle.toml"
    )
    assert (tmp_path / "vehicle.toml").read_bytes() == original and not os.path.exists("none")


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        ("No such file", "analyze absent.toml"),
        ("not isolated", "analyze --set amplitude=0"),
        ("did you mean 'omega'", "analyze --set omga=3"),
        ("omega has a comma", "analyze --set omega=6,4"),
        ("omega must be positive", "analyze --set omega=-1"),
        ("same as omega", "analyze --set omega=3 --set angular_frequency=1"),
        ("LOW:HIGH:COUNT", "sweep --grid omega=3:12 --out a.nc"),
        ("whole number", "sweep --grid omega=3:12:2.5 --out a.nc"),
        ("omega must be positive", "sweep --grid omega=0:12:5 --out a.nc"),
        ("cannot be mixed", "sweep --grid omega=3:12:5 --grid rotor_mass=1:2:2 --out a.nc"),
        ("limit", "sweep --grid omega=3:12:1000000 --grid delta=0.1:0.2:1000000 --out a.nc"),
        (".nc or .csv", "sweep --grid omega=3:12:5 --out a.xlsx"),
        ("empty", "diagram --range 8:4"),
        ("limit", "simulate --duration 1e9"),
        ("three numbers", "simulate --start 0,1"),
        ("below 1", "optimize --vary delta=0.1:0.2 --floquet-margin 2"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(message, arguments):
    assert refuse(message, *arguments.split()).count("\n") == 1 and not os.listdir()


def test_init_does_not_replace_a_file_unasked():
    succeed("init", "--set", "body_mass=5")
    refuse("already exists", "init")
    assert tj.Vehicle.from_file("vehicle.toml").body_mass == 5


ROOT = Path(__file__).parents[2]
EXAMPLES = {
    page.name: re.findall(r"```(python|sh)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
}


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page, blocks in EXAMPLES.items() if blocks])
def test_the_manual_s_examples_run(page):
    """They are here to share the commands' compiled programs. Lines that install, call make or serve are not run."""
    from matplotlib import pyplot

    names = {"__name__": "example"}
    for language, code in EXAMPLES[page]:
        if language == "python":
            exec(code, names)
        for line in re.findall(r"^twistjax (?!explore)(.*)", code, re.MULTILINE) if language == "sh" else ():
            assert "Wrote" in succeed(*shlex.split(line, comments=True))
    pyplot.close("all")
