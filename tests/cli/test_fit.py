import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import twistjax as tj
from tests.commands import makers, refuse, succeed
from tests.fitting.cases import BOUNDS, FREE, SIMULATED, TRUTH, WRONG, noisy_run
from tests.oracles import scipy_run
from twistjax._core.parameters import scalar_parameters

pytestmark = pytest.mark.usefixtures("in_a_folder_of_its_own")
FLAGS = [f"--free={name}" for name in FREE]


@pytest.fixture(autouse=True)
def vehicle_file(in_a_folder_of_its_own):
    succeed("init", "car.toml", *(f"--set={name}={value}" for name, value in scalar_parameters(WRONG).items()))


def write(name, run):
    np.savetxt(name, np.column_stack(list(run.values())), delimiter=",", header=",".join(run), comments="")


def summary():
    return json.loads(Path("out/fit.json").read_text())


@pytest.mark.slow
def test_the_simulated_run_from_a_file_with_a_hostile_name():
    name = "<b onclick=x>&\nrotor_mass = 1.csv"
    shutil.copy(SIMULATED, name)
    printed, found = succeed("fit", "car.toml", name, "--free", *FREE), summary()
    assert "What is left looks like noise" in printed.splitlines()[0] and found["model_fits"]
    fitted = tj.Vehicle.from_file("out/fitted.toml")
    for key, bound in BOUNDS.items():
        entry = found["parameters"][key]
        assert entry["value"] == getattr(fitted, key) and abs(entry["value"] - getattr(TRUTH, key)) < 3 * bound
    speed = float(tj.symmetric_orbit(TRUTH).mean["v"])
    assert abs(found["gait"]["mean_speed"] - speed) < 3 * found["gait"]["mean_speed_error"] < 1e-3 * speed
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "<b onclick" not in page and "&lt;b onclick" in page and "data:image/png" in page
    assert "Fixed values" in page and "<td>body_length</td>" in page and found["fixed"]["rotor_mass"]["value"] == 40
    assert tj.load("out/fit.nc").system == fitted
    assert tomllib.loads(Path("out/fitted.toml").read_text())["rotor_mass"] == 40
    assert makers("out") == {"fit"}


@pytest.mark.slow
def test_the_distance_to_each_boundary_and_its_error():
    write("run.csv", noisy_run(tj.Vehicle(angular_frequency=1.6), 1, steering=1.2))
    printed = succeed(
        "fit",
        "car.toml",
        "run.csv",
        "--free=rolling_resistance",
        "--set=rotor_inertia=0.1695",
        *(f"--set={name}=0" for name in ("body_mass", "body_inertia", "steering_mass", "steering_inertia")),
    )
    found = summary()
    fitted, error = (
        found["parameters"]["rolling_resistance"]["value"],
        found["parameters"]["rolling_resistance"]["error"],
    )
    for point, omega in zip(found["boundaries"], (6.042, 6.811), strict=True):
        # With all else fixed, a boundary's frequency is ω c/m. The run's own frequency adds a little to the error.
        assert_allclose(
            [point["value"], point["distance"]], [omega * fitted / 40, 1.6 - omega * fitted / 40], atol=3e-4
        )
        assert 0.5 < point["distance_error"] / (omega * error / 40) < 1.5
    assert "above the pitchfork" in printed and "below the fold" in printed and "7% below the vehicle file's" in printed
    assert found["regime"] == "bistable" and "ends up circling" in printed
    speed = scipy_run(tj.Vehicle(angular_frequency=1.6), [1.2, 0, 0], 400)[2]
    assert abs(found["instead"]["mean_speed"] - speed) < 3 * found["instead"]["mean_speed_error"] < 0.05 * speed


@pytest.mark.slow
def test_a_model_that_lacks_some_physics_says_so_in_every_file():
    write("run.csv", noisy_run(TRUTH.replace(dry_resistance=0.1), 4, periods=8))
    assert "looks like missing physics" in succeed("fit", "car.toml", "run.csv", *FLAGS).splitlines()[0]
    assert not summary()["model_fits"]
    assert all(
        "missing physics" in Path("out", name).read_text(encoding="utf-8") for name in ("fitted.toml", "report.html")
    )


@pytest.mark.slow
def test_a_fit_that_fails_writes_nothing():
    rng = np.random.default_rng(0)
    write("still.csv", {"t": np.arange(200) / 10} | {name: rng.normal(0, 1e-3, 200) for name in "xy"})
    refuse("The fit failed", "fit", "car.toml", "still.csv", *FLAGS)
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("message", "flags"),
    [
        ("--free has the unknown name 'rotor_inertai'", ["--free", "rotor_inertai"]),
        ("the file is in SI units, so give 'rotor_position'", ["--free", "delta"]),
        ("absent.csv", ["absent.csv", *FLAGS]),
        ("--offset needs AHEAD,LEFT", [*FLAGS, "--offset", "0.3"]),
        ("only 13 samples", [*FLAGS, "--time", "0:0.5"]),
        ("--time 100:200 holds no sample", [*FLAGS, "--time", "100:200"]),
        ("--length-unit", [*FLAGS, "--length-unit", "furlong"]),
    ],
)
def test_each_mistake_gets_a_line(message, flags):
    refuse(message, "fit", "car.toml", SIMULATED, *flags)
