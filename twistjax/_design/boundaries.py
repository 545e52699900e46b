"""The edges of the bistable zone. Reports, constraints and sensitivities all get them from here."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._attractors.identity import mirror_image
from twistjax._attractors.search import attractor_from
from twistjax._bifurcations.locate import find_bifurcation
from twistjax._bifurcations.results import Bifurcation
from twistjax._core.arrays import Numbers, frozen, is_traced, on_host
from twistjax._core.system import ForcedSystem
from twistjax._tracing.model import model_of

# Next to a degenerate pitchfork, or with a very weak drive, no tighter bound can be shown. The usual error is 1e-9.
_TOLERANCE = 1e-5


class Boundaries(NamedTuple):
    """Where the symmetric orbit changes stability, and where its side branches turn back. One that is absent is NaN."""

    pitchfork: Bifurcation
    fold: Bifurcation

    def found(self) -> dict[str, Bifurcation]:
        """Those that exist, by kind."""
        return {point.kind: point for point in self if not int(point.status)}


def boundaries(system: ForcedSystem, parameter: str) -> Boundaries:
    """The pitchfork and the fold in `parameter` that are nearest to the system's own value.

    If the model knows that its side branches fold several times, it is the outermost fold.
    """
    pitchfork, fold = boundary(system, "pitchfork", parameter), boundary(system, "fold", parameter)
    known = on_host(frozen(fold))
    start = system._hints().toward_outer_fold
    if start is not None and not is_traced(known) and known.ok:
        near = system.replace(**{parameter: on_host(frozen(pitchfork.value if pitchfork.ok else fold.value))})
        circling = attractor_from(on_host(frozen(near)), np.array(start, dtype=float))
        outer = boundary(near, "fold", parameter, circling.state) if circling.kind == "periodic" else fold
        fold = outer if frozen(outer.value) > known.value else fold
    return Boundaries(pitchfork, fold)


def boundary(system: ForcedSystem, kind: str, parameter: str, guess: Numbers = None) -> Bifurcation:
    """One of the two."""
    return find_bifurcation(system, kind, parameter, guess, tolerance=_TOLERANCE, throw=False)


def upper_edge(system: ForcedSystem, parameter: str) -> tuple[Array, Array]:
    """Whether the orbit loses its stability anywhere, and the value beyond which it is the only stable one."""
    with_mirror = system._hints().with_mirror if system.mirror is None else None
    pitchfork, fold = boundaries(with_mirror() if with_mirror else system, parameter)
    # A subcritical pitchfork with no fold in sight leaves the zone's edge unknown.
    has_fold = fold.value > pitchfork.value
    edge = jnp.where(has_fold, fold.value, jnp.where(pitchfork.subcritical, jnp.nan, pitchfork.value))
    if with_mirror and frozen(has_fold):
        edge = jnp.fmax(*_folds_of_each_side(system, on_host(frozen(fold))))
    return ~jnp.isnan(pitchfork.value), edge


def _folds_of_each_side(system: ForcedSystem, of_twin: Bifurcation) -> list[Array]:
    """Without a mirror, circling to the left and to the right end at different values. A twin with one finds both."""
    orbit, near = of_twin.orbit, system.replace(**{of_twin.parameter: of_twin.value})
    states = orbit.state, mirror_image(model_of(orbit.system), orbit)
    return [boundary(near, "fold", of_twin.parameter, state).value for state in states]
