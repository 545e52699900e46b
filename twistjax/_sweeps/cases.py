"""A list of cases, in which each parameter has a column of values."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from twistjax._core.parameters import ready_to_vary, value_of
from twistjax._core.system import ForcedSystem


class Cases(NamedTuple):
    """The name of their dimension, and their labels along it if they have any."""

    dimension: str = "case"
    labels: np.ndarray | None = None


def as_cases(table: Any, system: ForcedSystem) -> tuple[Any, Cases]:
    """Its columns by name. They keep the dimension of `DataArray`s, and the labels of those or of a `DataFrame`.

    Labels that are named after a parameter are one more column.
    """
    if isinstance(table, pd.DataFrame):
        if not table.columns.is_unique:
            raise ValueError("The table has two columns of one name.")
        table = dict(table.items())
    if not isinstance(table, Mapping):
        return table, Cases()
    table = dict(table)
    labelled = [xr.DataArray(column) for column in table.values() if isinstance(column, xr.DataArray | pd.Series)]
    labelled = [column for column in labelled if column.ndim == 1]
    indexes = [column.get_index(column.dims[0]) for column in labelled if column.dims[0] in column.indexes]
    if any(not index.equals(indexes[0]) for index in indexes):
        raise ValueError("The columns of a paired sweep have different labels. Align them, or pass plain arrays.")
    dimensions = {str(column.dims[0]) for column in labelled} - {"dim_0"}  # which is xarray's for one with no name
    dimension = dimensions.pop() if len(dimensions) == 1 else Cases().dimension
    if indexes and dimension not in table and _is_a_parameter(system, dimension):
        table[dimension] = np.asarray(indexes[0])
    if dimension in table:  # the cases run along that parameter
        return table, Cases(dimension)
    labels = np.asarray(indexes[0]) if indexes else None
    is_mixed = labels is not None and labels.dtype == object  # which a file cannot hold
    return table, Cases(dimension, np.array(list(map(str, indexes[0]))) if is_mixed else labels)


def _is_a_parameter(system: ForcedSystem, name: str) -> bool:
    try:
        value_of(ready_to_vary(system, name), name)
    except ValueError:
        return False
    return True


def of_one_length(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """One number stands for all cases."""
    lengths = {name: len(values) for name, values in columns.items()}
    if len(set(lengths.values()) - {1}) > 1:
        listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(f"A paired sweep needs equally many values of each parameter, but {listed}.")
    return {name: np.broadcast_to(values, max(lengths.values())) for name, values in columns.items()}


def warn_if_they_look_paired(grid: Mapping[str, Any]) -> None:
    """Two arrays along one dimension are more likely a list of cases than the axes of a grid."""
    along: dict[Any, list[str]] = {}
    for name, values in grid.items():
        if isinstance(values, xr.DataArray) and values.ndim == 1:
            along.setdefault(values.dims[0], []).append(name)
    for dimension, names in along.items():
        if len(names) > 1:
            warnings.warn(
                f"{' and '.join(names)} share the dimension {dimension!r}, and are swept in every combination. "
                "For a list of cases, pass paired=True. For a grid with no warning, pass their `.values`.",
                stacklevel=3,
            )


def cells_of(axes: list[np.ndarray], paired: bool) -> np.ndarray:
    """A row for each parameter, with its value in each cell: of the product of the axes, unless they are `paired`."""
    return np.array(axes if paired else [values.ravel() for values in np.meshgrid(*axes, indexing="ij")])
