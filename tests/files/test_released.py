"""Files that commit 1735359 wrote, with the fields that it added to format 1."""

from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import twistjax as tj
from twistjax._models.catalogue import read_file
from twistjax._models.vehicle_file import entries_of, read_toml

FOLDER = Path(__file__).parent.parent / "format_1" / "1735359"
BUILT = tj.Vehicle(
    body_mass=5.0,
    steering_stiffness=0.464,
    steering_damping=0.01,
    dry_resistance=0.02,
    creep_speed=0.01,
    overtones={"sin3": 0.05},
)


def stored(name):
    return tj.load(FOLDER / f"{name}.nc")


def test_the_vehicle_files():
    expected = tj.Vehicle(steering_stiffness=0.464, dry_resistance=0.02, overtones={"sin3": 0.05})
    assert eqx.tree_equal(tj.Vehicle.from_file(FOLDER / "vehicle.toml"), expected)
    assert eqx.tree_equal(read_file(FOLDER / "snakeboard.toml").build(), tj.vehicles.Snakeboard())


def test_the_results_hold_what_was_saved():
    orbit = stored("orbit")
    assert eqx.tree_equal(orbit.system, BUILT)
    assert eqx.tree_equal(stored("path").system, BUILT)
    assert_allclose(orbit.state, [-0.42554937, 0.05025729, 0.01207532], atol=1e-8)
    assert_allclose(stored("sweep").mean_v, [[0.01235509, 0.01511741], [0.01223392, 0.01531396]], atol=1e-8)
    assert stored("turns").turns.sel(component="phi").values.tolist() == [-4, -1, 3]
    assert stored("trajectory").t.tolist() == [0.0, 0.3, 1.7]
    assert stored("basins").labels.tolist() == [0, tj.Basins.FAILED, tj.Basins.ESCAPED]
    assert stored("design").parameters == pytest.approx({"overtones.sin3": 0.0395057462})
    assert eqx.tree_equal(stored("snake").system, tj.vehicles.RollingSnake())
    assert stored("dimensionless").system.body_mass == 5 / 40
    assert xr.load_dataset(FOLDER / "command.nc").attrs["twistjax_command"] == "sweep"


@pytest.mark.parametrize(
    "file", sorted(FOLDER.parent.glob("*/*.nc")), ids=lambda file: f"{file.parent.name}-{file.stem}"
)
def test_a_result_can_be_saved_again_and_loses_nothing(tmp_path, file):
    result = tj.load(file)
    tj.save(result, tmp_path / "again.nc")
    tj.save(result, tmp_path / "table.csv")
    jax.tree.map(assert_same, tj.load(tmp_path / "again.nc"), result)


def assert_same(first, second):
    compare = xr.testing.assert_identical if isinstance(first, xr.Dataset) else np.testing.assert_array_equal
    compare(first, second)


def test_a_key_with_a_symbol_opens_as_format_1_wrote_it():
    text = b"gains.k/m = 1.5    # [1/s^2]\ngains.a+b.c = [2.0]\ngains.plain = 3.0\n"
    entries = dict(entries_of(read_toml("vehicle.toml", text)))
    assert entries == {"gains.k/m": "1.5", "gains.a+b.c": "[2.0]", "gains.plain": "3.0"}
