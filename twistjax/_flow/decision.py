"""The one place that decides how a system is solved. It goes by the equations and a trial run, never by the class."""

import dataclasses
from typing import Any

import numpy as np

from twistjax._core.arrays import Numbers, frozen, is_traced
from twistjax._core.system import ForcedSystem
from twistjax._flow.failures import STIFF, is_stiff, starts_stiff
from twistjax._flow.intervals import Interval
from twistjax._flow.scales import measure
from twistjax._flow.trial import Trial
from twistjax._flow.validity import own_guess, refusing_hidden_dependence
from twistjax._method import FAST, PLAIN, Method
from twistjax._solvers.linalg import all_finite
from twistjax._tracing.model import Model, model_of

_TOO_FAST = 5e3  # the field's fastest rate in a period, beyond which a cell would hold up the others in its batch


def method_for(system: ForcedSystem) -> Method:
    """The method that `method="auto"` chooses for this system, when it starts from its own guess."""
    return decide(model_of(system, needs_clock=False), None, "auto").method


def decide(model: Model, start: Numbers | None, method: Any = FAST, orbits: bool = True) -> Model:
    """The model with its method and its scale, for the motion from `start`, or with None from its guess.

    `start` is in the system's own units. `method` is what the user asked for. For `orbits`, see `measure`.
    """
    asked, model = as_method(method), refusing_hidden_dependence(model)
    if asked.name == "plain" and model.equations.has_impacts:
        raise ValueError(f'The plain method cannot follow the impacts of {model.equations.label}. Use method="auto".')
    probe = frozen(model)._replace(scale=np.ones(len(model.scale)), method=FAST).using(stiff=bool(asked.stiff))
    state = own_guess(probe) if start is None else frozen(start)
    if is_traced((probe, state)) and asked.name == "fast":
        probe = probe.using(stiff=asked.stiff)
    elif starts_stiff(probe, state):
        probe = probe.using(stiff=True)
    scale, run = measure(probe, state, orbits) if model.state_names else (probe.scale, None)
    # A start may be large only because it is far off, and a unit that is too large would loosen the tolerances.
    if start is not None and not is_traced(scale) and (scale[: len(start)] > 1).any():
        scale = np.minimum(scale, np.maximum(measure(probe, own_guess(probe), orbits)[0], 1.0))
    if asked.name == "plain":
        return model._replace(scale=scale, method=Method(asked.solver))
    found = _fast_method(probe, state, run)
    stiff = found.stiff if asked.stiff is None else asked.stiff
    vectorised = found.vectorised and asked.vectorised is not False
    found = dataclasses.replace(found, stiff=stiff, vectorised=vectorised)
    return model._replace(scale=scale, method=found)


def as_method(method: Any) -> Method:
    """What a user's `method=` asks for."""
    if isinstance(method, Method):
        if isinstance(method.solver, str):
            raise ValueError(
                f"solver must be one of Diffrax's, such as diffrax.Tsit5(), not the text {method.solver!r}."
            )
        return method
    if not isinstance(method, str) or method not in ("auto", "plain"):
        raise ValueError(f'method must be "auto", "plain" or a twistjax.Method, not {method!r}.')
    return PLAIN if method == "plain" else FAST


def _fast_method(model: Model, start: Numbers, run: Trial | None) -> Method:
    """All that the equations and a run from `start` show. A traced run shows nothing."""
    kinds, is_smoothly_driven = model.equations.switch_kinds, model.equations.drive.result is None
    if run is None:  # there are no states
        return Method(name="fast", switches=bool(kinds), stiff=False, vectorised=not kinds and is_smoothly_driven)
    if is_traced(run):
        return Method(name="fast", switches=bool(kinds))
    decay, fastest = _typical_rates(run)
    stiff = decay > STIFF or not all_finite(run.sizes) and is_stiff(Interval(model, start, 1.0))
    suits_a_batch = is_smoothly_driven and not model.equations.declared_steps and not model.equations.has_impacts
    vectorised = suits_a_batch and not stiff and fastest < _TOO_FAST
    return Method(name="fast", switches=bool(kinds), stiff=bool(stiff), vectorised=bool(vectorised))


def _typical_rates(run: Trial) -> tuple[float, float]:
    """The medians along a run of the field's fastest decay, and of its fastest rate of any kind, in a period."""
    if not abs(run.jacobians).sum(axis=2).max() >= _TOO_FAST:  # which bounds them both
        return 0.0, 0.0
    rates = np.linalg.eigvals(np.nan_to_num(run.jacobians, posinf=0.0, neginf=0.0))
    return np.median(-rates.real.min(axis=1)), np.median(abs(rates).max(axis=1))
