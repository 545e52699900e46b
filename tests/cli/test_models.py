"""The commands on a robot as built, on the library's models and on a user's own."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image

import twistjax as tj
from tests.commands import refuse, succeed
from tests.oracles import ROBOTS
from twistjax._models.catalogue import MODELS, read_file

pytestmark = pytest.mark.usefixtures("in_a_folder_of_its_own")

OWN = """
import jax.numpy as jnp
import numpy as np
import twistjax as tj

open("ran", "w").close()


class Sled(tj.NonholonomicVehicle):
    push: np.ndarray = (2.0, 1.0)
    drag: float = 4.0
    coordinates = ("x", "y", "theta")
    state_names = ("v",)
    period = 1.0

    def speeds(self, q, dq):
        return {"v": dq[0] * jnp.cos(q[2]) + dq[1] * jnp.sin(q[2])}

    def constraints(self, q, dq):
        return {"blade": dq[1] * jnp.cos(q[2]) - dq[0] * jnp.sin(q[2]), "yaw": dq[2]}

    def kinetic_energy(self, q, dq):
        return dq @ dq / 2

    def dissipation(self, q, dq):
        return self.drag * dq @ dq / 2

    def forces(self, t, q, dq):
        push = self.push[0] + self.push[1] * jnp.sin(2 * jnp.pi * t)
        return {"x": push * jnp.cos(q[2]), "y": push * jnp.sin(q[2])}
"""


def summary():
    return json.loads(Path("out/summary.json").read_text())


@pytest.mark.parametrize("name", MODELS)
def test_init_writes_a_file_that_gives_the_model_back(name):
    succeed("init", "--model", name, "--set", "amplitude=0.25")
    vehicle = read_file("vehicle.toml").build()
    assert type(vehicle) is MODELS[name] and vehicle == MODELS[name](amplitude=0.25)
    assert (f'model = "{name}"' in Path("vehicle.toml").read_text()) == (name != "twistcar")


def test_whole_numbers_and_truth_values_go_through_files_and_flags():
    succeed("init", "snake.toml", "--model", "snake", "--set", "Links=7")
    succeed("init", "swimmer.toml", "--model", "purcell-swimmer", "--set", "rear_driven=True")
    assert read_file("snake.toml").build() == tj.vehicles.Snake(links=7)
    assert read_file("swimmer.toml").build() == tj.vehicles.PurcellSwimmer(rear_driven=True)
    refuse("links must be a whole number", "init", "--model", "snake", "--set", "links=2.5")
    refuse("rear_driven must be true or false", "init", "--model", "purcell-swimmer", "--set", "rear_driven=2")
    Path("snake.toml").write_text(Path("snake.toml").read_text().replace("links = 7", ""))
    refuse("missing links", "analyze", "snake.toml")


@pytest.mark.slow
def test_analyze_takes_a_swimmer():
    succeed("analyze", "--model", "purcell-swimmer")
    found, speed = summary(), summary()["advance_per_period"] / tj.vehicles.PurcellSwimmer().period
    assert found["regime"] == "straight" and found["mean_speed"] == pytest.approx(speed, rel=1e-8)
    assert found["gait"]["ground_speed"] == pytest.approx(speed, rel=1e-8)
    assert tj.load("out/path.nc").system == tj.vehicles.PurcellSwimmer()
    assert summary()["settings"] == {"front_driven": True, "rear_driven": False}


@pytest.mark.parametrize(
    "lines",
    [
        "overtones.sin3 = 0.03\novertones.cos3 = -0.02",
        "overtones = { sin3 = 0.03, cos3 = -0.02 }",
        "[overtones]\nSIN3 = 0.03\ncos3 = -2e-2",
    ],
)
def test_overtones_in_each_form_of_toml(lines):
    succeed("init")
    Path("vehicle.toml").write_text(Path("vehicle.toml").read_text() + lines)
    assert tj.Vehicle.from_file("vehicle.toml").overtones == {"sin3": 0.03, "cos3": -0.02}


@pytest.mark.slow
def test_analyze_reports_the_turning_gait_of_an_even_overtone():
    printed, known = succeed("analyze", "--set=rotor_position=0.0926", "--set=overtones.cos2=0.1"), ROBOTS["orbits"][4]
    found = summary()
    assert found["gait"]["motion"] == "circling" and f"turning radius of {found['turning_radius']:.4g} m" in printed
    assert_allclose([found["mean_speed"], found["turn_per_period"]], [known["mean_speed"], known["turn"]], rtol=1e-6)
    assert_allclose(found["turning_radius"], found["advance_per_period"] / known["turn"], rtol=1e-3)


@pytest.mark.slow
def test_every_command_on_the_sleigh():
    succeed("init", "--model", "chaplygin-sleigh")
    assert "running straight, at 0.2878 m/s" in succeed("analyze", "vehicle.toml")
    assert summary()["stable"] and summary()["from_rest"]["mean_speed"] == pytest.approx(0.2878323675)
    succeed("sweep", "vehicle.toml", "--grid", "com=0.1:0.3:3", "--out", "map.nc")
    assert_allclose(tj.load("map.nc").mean_v[-1], 0.2878323675, atol=1e-7)
    succeed("diagram", "vehicle.toml", "--out", "diagram.nc")
    assert tj.load("diagram.nc").parameter == "angular_frequency"
    succeed("basins", "vehicle.toml", "--grid", "v=-1:1:3", "--grid", "sigma=-1:1:3", "--out", "basins.nc")
    assert not tj.load("basins.nc").labels.any()
    succeed("simulate", "vehicle.toml", "--duration", 2, "--animate", "--out", "run.csv")
    with Image.open("run.gif") as animation:
        assert animation.n_frames > 10
    succeed("optimize", "vehicle.toml", "--vary", "amplitude=0.5:2", "--max-swing", 1.5, "--out", "best.toml")
    assert read_file("best.toml").build().amplitude == pytest.approx(1.5)


@pytest.mark.slow
def test_commands_on_a_vehicle_with_no_state():
    succeed("analyze", "--model", "rolling-snake")
    assert_allclose(summary()["advance_per_period"], np.hypot(0.049992417, 0.027346582), atol=1e-8)
    assert tj.load("out/path.nc").states.shape[1] == 0
    succeed("sweep", "--model", "rolling-snake", "--grid", "angular_frequency=2:4:2", "--out", "map.nc")
    assert_allclose(tj.load("map.nc").mean_v, summary()["mean_speed"] * np.array([1, 2]), atol=1e-7)


@pytest.mark.slow
def test_a_user_s_own_vehicle_runs_only_from_the_flag():
    Path("sled.py").write_text(OWN)
    own = "--model", "sled.py:Sled"
    succeed("init", *own, "--set", "push[0]=3")
    Path("ran").unlink()
    refuse("a file never runs", "simulate", "vehicle.toml")
    assert not Path("ran").exists()
    succeed("optimize", "vehicle.toml", *own, "--vary", "push=0:5", "--vary", "drag=2:4", "--out", "best.toml")
    assert_allclose(tj.load("best.nc").value, 5 / 2)


@pytest.mark.parametrize(
    ("message", "text", "flags"),
    [
        ("unknown model 'unicycle'; choose from twistcar", 'model = "unicycle"', []),
        ("unknown model 'unicycle'", None, ["--model", "unicycle"]),
        ("belongs to the model twistcar, and this is snakeboard", 'model = "snakeboard"\nrotor_mass = 1', []),
        ("belongs to the model snakeboard", None, ["--set", "axle_inertia=1"]),
        ("for the model 'snakeboard', not for", 'model = "snakeboard"', ["--model", "twistcar"]),
        ("the highest order is 25", None, ["--set", "overtones.sin27=0.1"]),
        ("mass must be positive", None, ["--model", "snakeboard", "--set", "mass=0"]),
        ("absent.py", None, ["--model", "absent.py:Car"]),
    ],
)
def test_each_mistake_gets_one_line(message, text, flags):
    if text:
        Path("car.toml").write_text(text)
    assert len(refuse(message, "simulate", *["car.toml"] * bool(text), *flags).splitlines()) == 1
