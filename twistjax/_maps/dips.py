"""An orbit on which a state is tiny at t = 0 and then regrows, as in the trough of an epidemic.

Newton's method meets its tolerance there long before that state has a right digit, and the rest of the orbit depends on
those digits. So the search is repeated from its own result, until that no longer changes the orbit.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from twistjax._core.arrays import Numbers, choose, is_traced, loop, namespace, zeros_for
from twistjax._core.status import Status
from twistjax._solvers.linalg import largest_entry
from twistjax._solvers.newton import Root, allowance
from twistjax._solvers.step_error import SMALL
from twistjax._tracing.model import Model

_MOST_SEARCHES = 8
_SAME = 1e-7  # a relative change of a state, or of a column of the Jacobian, that does not count


class Found(NamedTuple):
    """A search's result, with the orbit's means, and how far each state is from its start when the orbit ends."""

    root: Root
    means: Numbers
    gap: Numbers


class _Refinement(NamedTuple):
    count: Numbers
    start: Numbers
    found: Found
    is_done: Numbers


def errors_of_states(model: Model, states: Numbers, error: Numbers) -> Numbers:
    """As much of an orbit's `error` as matters in each state. `with_dips_resolved` has left a small one less."""
    if not model.equations.may_dip:
        return error
    return error * namespace(states).minimum(abs(states) / SMALL, 1.0)


def are_resolved(states: Numbers, step: Numbers, jacobian: Numbers, before: Numbers | None) -> Numbers:
    """For a corrector: whether each small state has its digits, or has moved with no effect on the map's `jacobian`."""
    has_digits = (abs(states) >= SMALL) | (abs(step) <= _SAME * abs(states))
    if before is None:
        return has_digits.all()
    size = abs(jacobian).max(axis=0)
    return (has_digits | (abs(jacobian - before).max(axis=0) <= _SAME * (size + _SAME))).all()


def with_dips_resolved(search: Callable[[Numbers], Found], guess: Numbers, tolerance: Numbers) -> Found:
    """`search(guess)`, repeated until the orbit closes relative to each small state, or its means have settled."""
    traced = is_traced((guess, tolerance))

    def again(last: _Refinement) -> _Refinement:
        found = search(last.start)
        size = abs(found.root.value)
        miss = namespace(size).maximum(found.gap, found.root.error * (size > 0))
        closes = ((size >= SMALL) | (miss <= tolerance * size / SMALL)).all()
        change = largest_entry(found.means - (found.means if last.found is None else last.found.means))
        has_settled = (last.count > 0) & (change <= allowance(tolerance, largest_entry(found.means)))
        return _Refinement(last.count + 1, found.root.value, found, closes | has_settled | (found.root.status != 0))

    going = lambda last: ~last.is_done & (last.count < _MOST_SEARCHES)
    blank: Found = zeros_for(search, guess) if traced else None  # type: ignore[assignment]
    end = loop(going, again, _Refinement(np.int64(0), guess, blank, np.False_), traced)
    status = choose(end.is_done, end.found.root.status, np.int32(Status.INACCURATE))
    return end.found._replace(root=end.found.root._replace(status=status))
