"""A command replaces only what it wrote and nobody has changed since, and refuses an output before it computes."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.commands import refuse, succeed
from tests.fitting.cases import SIMULATED
from twistjax._files.atomic import atomic_folder

pytestmark = pytest.mark.usefixtures("in_a_folder_of_its_own")
NAMES = ["fitted.toml", "fit.json", "report.html", "run-1.csv", "plot.png"]
HEADING = "# A twistcar fitted to run.csv.\n"


def texts(folder):
    return {file.read_text() for file in folder.glob("[!.]*")}


@pytest.mark.parametrize("seed", range(20))
def test_no_history_of_commands_and_edits_loses_work(seed):
    rng = np.random.default_rng(seed)
    folder = Path("out")
    folder.mkdir()
    owners = {}  # of each text that was ever written, and must still be there
    for step in range(30):
        actor = rng.choice(["fit", "fit", "analyze", "user", "move"])
        texts_now = {name: f"{HEADING}{step} {name}" for name in rng.choice(NAMES, 2, replace=False)}
        if actor == "move":
            folder = Path(shutil.copytree(folder, f"copy-{step}", copy_function=shutil.copy))
            continue
        earlier = [(folder / name).read_text() for name in texts_now if (folder / name).exists()]
        if actor == "user":
            for name, text in texts_now.items():
                (folder / name).write_text(text)
        else:
            with atomic_folder(folder, str(actor), lambda _: None) as drafts:
                for name, text in texts_now.items():
                    (drafts / name).write_text(text)
        owners = {text: owner for text, owner in owners.items() if text not in earlier or actor not in (owner, "user")}
        owners |= dict.fromkeys(texts_now.values(), actor)
        assert texts(folder) == owners.keys()


@pytest.mark.parametrize("record", ["", "[1]", '{"a.csv": 3}', '{"a.csv": {}}'])
def test_a_damaged_record_loses_nothing(record):
    for text in ("first", "second"):
        with atomic_folder(Path(), "fit", print) as drafts:
            (drafts / "a.csv").write_text(text)
        Path(".twistjax-written.json").write_text(record)
    assert texts(Path()) == {"first", "second"}


def test_an_edited_table_is_kept_unless_it_is_named():
    def edit():
        with open("out/simulation.csv", "a") as file:
            file.write("my own row\n")

    succeed("simulate", "--duration", 1)
    edit()
    assert "which is now out/simulation-kept.csv" in succeed("simulate", "--duration", 1)
    assert Path("out/simulation-kept.csv").read_text().endswith("my own row\n")
    edit()
    assert "held" not in succeed("simulate", "--duration", 1, "--out", "out/simulation.csv")


COMMANDS = {
    "analyze.study": ("analyze car.toml", ["report.html", "speed_map.png", "curves.nc"]),
    "basins.basins": ("basins car.toml --grid phi=0:1:2", ["basins.csv", "basins.png"]),
    "chart.regime_chart": ("chart car.toml --range delta=0.1:0.2 --range omega=3:4", ["chart.nc", "chart.png"]),
    "diagram.bifurcation_diagram": ("diagram car.toml", ["diagram.png"]),
    "simulate.simulate": ("simulate car.toml --animate", ["simulation.png", "simulation.gif"]),
    "optimize.Brief": ("optimize car.toml --vary delta=0.1:0.2", ["optimized.nc", "optimized-not-bistable.toml"]),
    "fit.fit_with_uncertainty": ("fit car.toml run.csv --free rotor_mass", ["fitted.toml", "fit.nc", "run-1.csv"]),
}


@pytest.mark.parametrize("computation", COMMANDS)
def test_an_output_is_refused_before_the_computing(monkeypatch, computation):
    monkeypatch.setattr(f"twistjax._cli.{computation}", lambda *_, **__: pytest.fail("It began to compute."))
    command, names = COMMANDS[computation]
    succeed("init", "car.toml")
    shutil.copy(SIMULATED, "run.csv")
    for name in names:
        (target := Path("out", name)).mkdir(parents=True)
        refuse("This is a folder", *command.split())
        target.rmdir()
        os.link("car.toml", target)
        refuse("never overwritten", *command.split())
        target.unlink()
    assert not os.listdir("out")
