"""Results as MATLAB files."""

import os
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from twistjax._core.parameters import scalar_parameters
from twistjax._files.tables import columns_of

_LONGEST_NAME = 58  # MATLAB allows 63, and a number may follow


def write_mat(result: Any, path: str | os.PathLike) -> None:
    """A `Dataset` keeps its shapes. Any other result has a variable for each column of its table."""
    from scipy.io import savemat  # slow to import

    variables: list[tuple[Any, Any]]
    if isinstance(result, xr.Dataset):
        variables = [(name, variable.values) for name, variable in result.variables.items()]
        dimensions = _struct((name, np.array(variable.dims, object)) for name, variable in result.data_vars.items())
        variables += [("dimensions", dimensions), ("attributes", _struct(result.attrs.items()))]
    else:
        variables = columns_of(result)
        if hasattr(result, "system"):
            variables.append(("parameters", _struct(scalar_parameters(result.system).items())))
    savemat(path, _struct(variables), appendmat=False, long_field_names=True, oned_as="column")


def _struct(entries: Iterable[tuple[Any, Any]]) -> dict[str, Any]:
    """With names that MATLAB allows, and no two alike."""
    struct: dict[str, Any] = {}
    for name, value in entries:
        stem = re.sub(r"\W+", "_", str(name), flags=re.ASCII).strip("_")[:_LONGEST_NAME]
        stem = stem if stem[:1].isalpha() else f"x{stem}"
        names = [stem, *(f"{stem}_{number}" for number in range(2, len(struct) + 2))]
        struct[next(name for name in names if name not in struct)] = _as_value(value)
    return struct


def _as_value(value: Any) -> Any:
    if isinstance(value, dict | str):
        return value
    array = np.asarray(value)
    return array.astype(object) if array.dtype.kind == "U" else array  # a cell array, whose texts are not padded
