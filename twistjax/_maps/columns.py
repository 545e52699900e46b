"""Named tuples of NumPy's arrays that have the same cells on their last axes."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

Columns = TypeVar("Columns", bound=tuple)


def select(columns: Columns, cells: np.ndarray | np.integer) -> Columns:
    """The given cells of each array."""
    return type(columns)(*(array[..., cells] for array in columns))


def joined(parts: Sequence[Columns]) -> Columns:
    """The cells of them all."""
    return type(parts[0])(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))


def assign(columns: Columns, cells: np.ndarray | np.integer, values: Columns) -> None:
    """Overwrite the given cells of each array."""
    for array, value in zip(columns, values, strict=True):
        array[..., cells] = value


def downloaded(columns: Columns, count: int) -> Columns:
    """The first cells of a block that a kernel has returned."""
    return type(columns)(*(np.asarray(array)[..., :count] for array in columns))
