"""Lists of cases."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import twistjax as tj
from tests.oracles import random_cars, scipy_symmetric_orbit

CARS = random_cars(3, 5)
COLUMNS = {name: np.array([getattr(car, name) for car in CARS]) for name in vars(CARS[0])}


@pytest.mark.parametrize("method", ["auto", pytest.param("plain", marks=pytest.mark.slow)])
def test_each_row_is_one_case(method):
    cells = tj.sweep(tj.Twistcar(), COLUMNS, paired=True, method=method)
    right = [scipy_symmetric_orbit(car, state)[1:] for car, state in zip(CARS, cells.state.values, strict=True)]
    np.testing.assert_allclose(np.transpose([cells.mean_v, cells.spectral_radius]), right, atol=1e-6)
    assert cells.ok.dims == ("case",) and cells.omega.values.tolist() == COLUMNS["omega"].tolist()


def test_many_cases_are_the_diagonal_of_their_grid():
    axes = {"delta": np.linspace(0.05, 0.3, 150), "omega": np.linspace(5, 9, 150)}
    cases = tj.sweep(tj.Twistcar(), {name: np.tile(values, 300) for name, values in axes.items()}, paired=True)
    np.testing.assert_allclose(cases.mean_v, np.tile(np.diag(tj.sweep(tj.Twistcar(), axes).mean_v), 300), atol=2e-7)


def test_a_table_keeps_its_labels_also_in_files(tmp_path):
    table = pd.DataFrame(COLUMNS, index=pd.Index(["=a", *"bcde"], name="build"))
    cells = tj.sweep(tj.Twistcar(), table, paired=True)
    assert cells.identical(tj.sweep(tj.Twistcar(), table.to_xarray(), paired=True))
    for name in ("cases.nc", "cases.csv"):
        tj.save(cells, tmp_path / name)
    assert tj.load(tmp_path / "cases.nc").sel(build="c").delta == CARS[2].delta
    assert pd.read_csv(tmp_path / "cases.csv").build.tolist() == ["'=a", *"bcde"]


def test_labels_that_are_named_after_a_parameter_are_swept():
    table = pd.DataFrame(COLUMNS)
    cells = tj.sweep(tj.Twistcar(), table.set_index("omega"), paired=True)
    np.testing.assert_allclose(cells.mean_v, tj.sweep(tj.Twistcar(), table, paired=True).mean_v, atol=1e-9)
    assert cells.ok.dims == ("omega",)
    with pytest.raises(ValueError, match="pass paired=True"):
        tj.sweep(tj.Twistcar(), table)


def test_arrays_along_one_dimension_stay_a_grid_with_a_warning():
    arrays = {name: xr.DataArray(COLUMNS[name], dims="sample") for name in ("delta", "omega")}
    with pytest.warns(UserWarning, match="share the dimension 'sample'.*paired=True"):
        assert tj.sweep(tj.Twistcar(), arrays).ok.shape == (5, 5)
    assert tj.sweep(tj.Twistcar(), arrays | {"eta": 0.01}, paired=True).ok.dims == ("sample",)


def test_columns_that_do_not_match_are_refused():
    with pytest.raises(ValueError, match="delta has 2, omega has 3"):
        tj.sweep(tj.Twistcar(), {"delta": [0.1, 0.2], "omega": [5, 6, 7]}, paired=True)
    with pytest.raises(ValueError, match="different labels"):
        tj.sweep(tj.Twistcar(), {"delta": pd.Series([0.1, 0.2]), "omega": pd.Series([5, 6], [1, 0])}, paired=True)
