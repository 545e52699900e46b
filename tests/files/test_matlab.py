"""Results as MATLAB files."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy.io import loadmat

import twistjax as tj

STORED = sorted(file for file in (Path(__file__).parents[1] / "format_1").glob("*.nc"))


def saved(result, folder):
    tj.save(result, folder / "result.mat")
    return {
        name: value for name, value in loadmat(folder / "result.mat", simplify_cells=True).items() if name[0] != "_"
    }


@pytest.mark.parametrize("file", STORED, ids=lambda file: file.stem)
def test_each_kind_of_result_has_all_its_numbers(file, tmp_path):
    result = tj.load(file)
    variables = saved(result, tmp_path)
    if isinstance(result, xr.Dataset):
        for name, variable in result.variables.items():
            np.testing.assert_array_equal(variables[name], variable.values.squeeze())
        assert all(tuple(np.ravel(variables["dimensions"][name])) == result[name].dims for name in result.data_vars)
        return
    tj.save(result, tmp_path / "result.csv")
    names, *rows = csv.reader((tmp_path / "result.csv").read_text().splitlines())
    for name, column in zip(names, zip(*rows, strict=True), strict=True):
        if re.fullmatch(r"-?\d.*|nan", column[0]):
            np.testing.assert_array_equal(np.ravel(variables[name]), np.array(column, float))
    if isinstance(result, tj.Orbit):
        assert variables["parameters"]["amplitude"] == result.system.amplitude


def test_names_that_matlab_forbids_are_changed_and_none_is_lost(tmp_path):
    names = ["overtones.sin3", "overtones_sin3", "k[0]", "_hidden", "2x", "δ", "ω", "dimensions", "a" * 70, "a" * 71]
    variables = saved(xr.Dataset({name: ((), float(number)) for number, name in enumerate(names)}), tmp_path)
    assert all(re.fullmatch(r"[A-Za-z]\w{0,62}", name, re.ASCII) for name in variables)
    assert list(variables.values())[: len(names)] == list(range(len(names)))
    assert variables["overtones_sin3"] == 0
