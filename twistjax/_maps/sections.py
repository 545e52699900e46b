"""A return map whose section is at another phase than t = 0.

Where an impact passes through the section, the state there jumps, and Newton's method and continuation are lost. So a
model with impacts is solved at a phase that is far from them, and its results are then carried to t = 0.
"""

import numpy as np

from twistjax._core.arrays import Matrix, Numbers, Vector, choose, namespace
from twistjax._flow.impact_times import calmest_phase
from twistjax._maps.return_map import ReturnMap
from twistjax._tracing.model import Free, Model

_RTOL = 1e-12


def clear_of_impacts(model: Model, return_map: ReturnMap, unknowns: Vector) -> tuple[ReturnMap, Vector]:
    """The map whose section is furthest from this motion's impacts, and the unknowns there."""
    if not model.equations.has_impacts:
        return return_map, unknowns
    start = calmest_phase(return_map.interval(model, unknowns))
    return return_map._replace(start=start), carried_to(start, model, return_map, unknowns)[0]


def carried_to(
    start: Numbers, model: Model, return_map: ReturnMap, unknowns: Vector, free: Free = ()
) -> tuple[Vector, Matrix]:
    """An orbit's unknowns for the map with this `start`, and their derivatives by its own and the `free` parameters.

    An earlier phase is reached by going on round the orbit.
    """
    return _carried(start, start < return_map.start, model, return_map, unknowns, free)


def _carried(
    start: Numbers, goes_round: Numbers, model: Model, return_map: ReturnMap, unknowns: Vector, free: Free
) -> tuple[Vector, Matrix]:
    periods = start - return_map.start + goes_round * return_map.span
    end, jacobian = return_map.advanced(model, unknowns, periods, _RTOL, free)
    n = len(model.state_names)
    xp = namespace(end, goes_round)
    image, of_image = return_map.completed(model, unknowns[:n], end[:n], jacobian[:n])
    round_the_end = xp.concatenate([image, end[n:]]), xp.concatenate([of_image, jacobian[n:]])
    return choose(goes_round, round_the_end, (end, jacobian))


def at_time_zero(
    model: Model, return_map: ReturnMap, unknowns: Vector, means: Vector
) -> tuple[ReturnMap, Vector, Matrix, Vector]:
    """An orbit's map at t = 0, its unknowns and Jacobian there, and its means from then on.

    The Jacobian is a product over the two parts of the orbit. So it has each impact once, even one at t = 0.
    """
    unshifted = return_map._replace(start=0.0)
    at_zero, of_second_part = _carried(0.0, np.True_, model, return_map, unknowns, ())
    _, of_first_part = unshifted.advanced(model, at_zero, return_map.start, _RTOL)
    turns = np.zeros(len(model.state_names)) + (0.0 if return_map.turns is None else return_map.turns)
    drift = choose(return_map.mirrored, 0 * turns, turns * return_map.start / return_map.periods)
    means = means + namespace(drift).pad(drift, (0, len(means) - len(drift)))
    return unshifted, at_zero, of_second_part @ of_first_part, means
