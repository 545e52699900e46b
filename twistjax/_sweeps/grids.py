"""A grid of parameters: its axes, the cells that the system refuses, and the method that suits it."""

import itertools
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from twistjax._core.parameters import ready_to_vary
from twistjax._core.status import Status
from twistjax._core.system import ForcedSystem, check_parameter
from twistjax._flow.conserved import Conserved, Samples
from twistjax._flow.decision import as_method, decide
from twistjax._flow.validity import limits, own_guess
from twistjax._maps.balance import balance_status
from twistjax._orbits.cycles import refuse_plain_method, warn_of_an_idle_clock
from twistjax._parallel.size import check_size
from twistjax._sweeps.cases import cells_of
from twistjax._tracing.model import Model

NO_GRID = 'The grid must map parameters to their values, as in {"omega": [5.0, 6.0]}.'


def decide_for_grid(model: Model, axes: dict[str, np.ndarray], guess: np.ndarray | None, method: Any) -> Model:
    """The model with the method of the grid's middle cell, in units that also suit its smallest and largest values.

    A cell that is too stiff for that method is found out, and solved alone.
    """
    ends = np.array([np.quantile(values, [0.5, 0, 1], method="lower") for values in axes.values()]).T
    cells = [model.at(model.positions(*axes), place) for place in ends]
    cells = [cell for cell in cells if limits(cell).physical == Status.OK] or [model]
    if not model.equations.has_clock:  # each cell finds its own period, and with that its method and its units
        refuse_plain_method(model, method)
        return model.using(stiff=bool(as_method(method).stiff), vectorised=False)
    warn_of_an_idle_clock(model)
    cells = [decide(cell, guess, method) for cell in cells]
    model = model._replace(method=cells[0].method)
    if model.method.vectorised and any(_needs_checks_of_one_orbit(cell, guess) for cell in cells):
        model = model.using(vectorised=False)
    # Units that are too large would loosen the tolerance. Those that are too small only make every cell costly.
    finest, typical = np.quantile([cell.scale for cell in cells], [0, 0.5], axis=0, method="lower")
    return model._replace(scale=np.clip(1.0, finest, typical))


def _needs_checks_of_one_orbit(cell: Model, guess: np.ndarray | None) -> bool:
    """Whether there is a sign of a fault that a batch does not look for: a conserved quantity, or an unbalance."""
    state = own_guess(cell) if guess is None else cell.scaled(guess)
    with np.errstate(all="ignore"):
        is_conserving = cell.equations.may_conserve and Conserved.among(Samples.about(cell, state)).slopes(state).any()
    return bool(is_conserving or cell.equations.energy_may_jump or balance_status(cell, state, 1.0))


def as_axes(system: ForcedSystem, grid: Any, reserved: Collection[str]) -> dict[str, np.ndarray]:
    """Each parameter's values, checked. The result has a use of its own for the `reserved` names."""
    if not isinstance(grid, Mapping) or not grid:
        raise ValueError(NO_GRID)
    ready_to_vary(system, *grid)
    if taken := [name for name in grid if name in reserved]:
        raise ValueError(f"A parameter named {taken[0]!r} cannot be swept, since the result uses that name. Rename it.")
    return {name: _axis(system, name, values) for name, values in grid.items()}


def _axis(system: ForcedSystem, name: str, values: Any) -> np.ndarray:
    if isinstance(values, range):
        check_size(len(values), 8)
    try:
        array = np.atleast_1d(np.asarray(values).astype(float, casting="same_kind"))
    except (TypeError, ValueError):
        raise ValueError(f"The grid's values of {name} must be real numbers, not {values!r}.") from None
    if array.ndim != 1 or array.size == 0:
        raise ValueError(f"The grid needs a non-empty list of values for {name}, not an array of shape {array.shape}.")
    if not np.all(np.isfinite(array)):
        raise ValueError(f"The grid's values of {name} must be finite, and {array[~np.isfinite(array)][0]} is not.")
    check_parameter(type(system), name, array.max())  # so that some of the values are in range
    return array


def refused(system: ForcedSystem, axes: dict[str, np.ndarray], paired: bool) -> np.ndarray:
    """Which cells of a tile the system's own checks refuse. If they accept its corners, none is tried."""

    def refuses(values: tuple[float, ...]) -> bool:
        try:
            system.replace(**dict(zip(axes, values, strict=True)))
        except ValueError:
            return True
        return False

    own_checks = sum("__check_init__" in vars(cls) for cls in type(system).__mro__) > 1
    if own_checks and any(map(refuses, itertools.product(*({values.min(), values.max()} for values in axes.values())))):
        return np.array([refuses(values) for values in cells_of(list(axes.values()), paired).T])
    return np.array(False)
