"""Whether a model's states are integrated in a batch or one at a time, and so how many a search can afford."""

import enum
from typing import NamedTuple

from twistjax._maps.blocks import FEW_STATES
from twistjax._tracing.model import Model

MOST_STEPS_IN_A_BATCH = 2**10  # in a period, beyond which a state is better off alone


class Batching(enum.IntEnum):
    """How much of a model's work the batch does. The higher, the cheaper each state."""

    NONE = 0  # as for a stiff system, or a drive with corners
    PARTLY = 1  # a state that the batch cannot finish, as where it sticks on a jump, is integrated alone
    COSTLY = 2  # the batch fails only where one state alone would, but there are steep terms or many states
    CHEAP = 3


class Budget(NamedTuple):
    """The sizes of the searches."""

    pushes: int  # of one system
    cells: int  # along each axis of a regime chart, by default
    lattice: int  # cells along each axis of a grid, at which starts are followed
    starts: int  # at each of those


_BUDGETS = {
    Batching.NONE: Budget(pushes=8, cells=24, lattice=3, starts=12),
    Batching.PARTLY: Budget(pushes=8, cells=24, lattice=5, starts=16),
    Batching.COSTLY: Budget(pushes=128, cells=24, lattice=5, starts=16),
    Batching.CHEAP: Budget(pushes=128, cells=96, lattice=11, starts=48),
}


def batching(model: Model, steps: float = 0) -> Batching:
    """For states that are expected to take this many steps in a period."""
    if not model.method.vectorised:
        return Batching.NONE
    if model.equations.breaks_inside or steps >= MOST_STEPS_IN_A_BATCH:
        return Batching.PARTLY
    if model.equations.field_switches.kinds or len(model.state_names) > FEW_STATES:
        return Batching.COSTLY
    return Batching.CHEAP


def batches_all(model: Model, steps: float = 0) -> bool:
    """Whether no state needs to be integrated alone."""
    return batching(model, steps) > Batching.PARTLY


def budget(model: Model) -> Budget:
    """What a search of this model can afford."""
    return _BUDGETS[batching(model)]
