"""Periodic orbits as fixed points of a return map."""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from twistjax._core.checks import as_count, as_state, as_tolerance, check_shapes, system_status
from twistjax._core.newton import allowance, find_root, implicit, precision_for, with_jacobian
from twistjax._core.status import Status, checked, first_failure, nan_unless_ok, unless
from twistjax._core.system import ForcedSystem, State, is_angle, signs, with_arrays
from twistjax._core.tracing import compiled, frozen, is_traced
from twistjax._orbits.flow import flow, flow_with_means
from twistjax._orbits.orbit import Orbit

MAX_ORBIT_PERIODS = 256


class ReturnMap(eqx.Module):
    """The map whose fixed points are one kind of orbit: `periods` of the flow, then whole `turns` of the angles.

    If `mirrored`, it advances half as far and reflects, and its fixed points are the symmetric orbits. Unlike the
    full map, that one stays regular at a pitchfork, so Newton cannot slide onto a side branch.
    """

    periods: Any
    turns: State
    reflection: State
    mirrored: bool = eqx.field(static=True)

    @classmethod
    def of(cls, system: ForcedSystem, periods: Any, mirrored: bool) -> "ReturnMap":
        """The map with no turns."""
        n = len(system.state_names)
        return cls(periods, np.zeros(n), signs(system) if mirrored else np.ones(n), mirrored)  # type: ignore[arg-type]

    @property
    def span(self) -> Any:
        """How many periods the flow runs."""
        return self.periods / 2 if self.mirrored else self.periods

    def __call__(self, system: ForcedSystem, state: State, precision: ArrayLike) -> State:
        return self.reflection * flow(system, state, self.span, precision) + self.turns

    def with_means(self, system: ForcedSystem, state: State, precision: ArrayLike) -> tuple[State, Array]:
        """The image of `state`, and the means over the whole orbit if it is a fixed point."""
        end, means = flow_with_means(system, state, self.span, precision, self.turns if self.mirrored else None)
        return self.reflection * end + self.turns, means

    def monodromy(self, jacobian: Any) -> Any:
        """The whole orbit's monodromy matrix, from this map's Jacobian."""
        return jacobian @ jacobian if self.mirrored else jacobian

    def closing(self, system: ForcedSystem, state: State) -> "ReturnMap":
        """This map with the turns that bring the image of `state` nearest to it."""
        if not system.angles:
            return self
        gap = state - self(system, state, 1e-7)
        return eqx.tree_at(lambda m: m.turns, self, self.turns + whole_turns(system, jnp.nan_to_num(gap)))


def whole_turns(system: ForcedSystem, gap: Any) -> Any:
    """The multiple of 2π nearest to `gap` in each angle, and zero in the other states."""
    return 2 * np.pi * (gap / (2 * np.pi)).round() * is_angle(system)


def centred_turns(system: ForcedSystem, guess: Any) -> Any:
    """The turns of a symmetric orbit whose reflected angles swing about the multiple of π nearest to the guess."""
    return whole_turns(system, guess - signs(system) * guess)


def reversed_by_mirror(system: ForcedSystem, names: list[str]) -> np.ndarray:
    """Which of these states and outputs are known to change sign, so that a symmetric orbit's means are known."""
    parity = dict(zip(system.state_names, signs(system), strict=True)) | system._output_signs
    return np.array([parity.get(name) == -1 for name in names])


def reach(system: ForcedSystem, state: Any) -> Any:
    """How far each state may move in one Newton step: a radian for an angle, else about its own size."""
    return 1 + abs(state) * ~is_angle(system)


def _fixed_point_equations(state: State, args: tuple) -> tuple[State, Array]:
    system, return_map, precision = args
    image, (jacobian, _) = with_jacobian(lambda z: (return_map(system, z, precision), None), state)
    return image - state, jacobian


def solve_orbit(system: ForcedSystem, return_map: ReturnMap, guess: State, tolerance: Array) -> Orbit:
    """The fixed point of `return_map` near `guess`, with derivatives in the system's parameters."""
    names = check_shapes(system)
    fixed, guess = frozen((system, guess))

    def problem(state: State, precision: Array) -> tuple[State, tuple[Array, Any]]:
        residual, jacobian = _fixed_point_equations(state, (fixed, return_map, precision))
        return residual, (jacobian - jnp.eye(state.size), jacobian)

    sound = system_status(fixed, guess, return_map.mirrored)
    # A NaN start fails at once, where a singular system could take every step that it is allowed.
    root = find_root(problem, nan_unless_ok(guess, sound), tolerance, functools.partial(reach, fixed), fixed_point=True)
    status = first_failure(sound, root.status)
    precision = precision_for(tolerance) / 10
    found = implicit((system, return_map, precision), (root.value, root.extras), equations=_fixed_point_equations)
    state, monodromy = found[0], return_map.monodromy(found[1])

    # The means have a pass of their own, which keeps the outputs out of the monodromy's second derivatives. It runs
    # the whole period, so it also shows whether the mirror holds all along the orbit.
    end, means = flow_with_means(system, nan_unless_ok(state, status), return_map.periods, precision)
    gap = jnp.abs(end - state - whole_turns(system, end - state))
    closes = jnp.all(gap <= 100 * allowance(tolerance, jnp.abs(state).max()) * (1 + jnp.abs(monodromy).sum(axis=1)))
    fault = Status.BROKEN_SYMMETRY if return_map.mirrored else Status.INACCURATE
    status = first_failure(status, unless(jnp.isfinite(means).all(), Status.INTEGRATION_FAILED), unless(closes, fault))
    if return_map.mirrored:
        means = jnp.where(
            reversed_by_mirror(system, names), jnp.pad(return_map.turns / 2, (0, len(names) - len(state))), means
        )
    state, monodromy, means, error = nan_unless_ok((state, monodromy, means, root.error), status)
    mean = dict(zip(names, means, strict=True))
    periods, symmetric = jnp.asarray(return_map.periods, dtype=int), jnp.asarray(return_map.mirrored)
    return Orbit(system, state, mean, monodromy, error, tolerance, periods, symmetric, status=status)


def default_start(system: ForcedSystem) -> tuple[ReturnMap, State]:
    """The system's own guess, and the map for the orbit that it stands for: the symmetric one if there is a mirror."""
    fixed = frozen(system)
    guess = as_state(fixed, jnp.asarray(fixed.guess(), dtype=float), f"result of {type(system).__name__}.guess")
    if system.mirror is None:
        return ReturnMap.of(system, 1.0, False), guess
    return ReturnMap(1.0, centred_turns(fixed, guess), signs(system), True), guess  # type: ignore[arg-type]


def orbit_near(system: ForcedSystem, guess: State | None, tolerance: Array, periods: Any, mirrored: bool) -> Orbit:
    """The traceable core of `symmetric_orbit` and `find_orbit`. With no guess, the system's own orbit."""
    check_shapes(system)
    if guess is None:
        return_map, guess = default_start(system)
    else:
        return_map = ReturnMap.of(system, periods, mirrored).closing(*frozen((system, guess)))
    return solve_orbit(system, return_map, guess, tolerance)


compiled_orbit_near = compiled(orbit_near)


def symmetric_orbit(system: ForcedSystem, guess: Any = None, *, tolerance: float = 1e-9, throw: bool = True) -> Orbit:
    """The orbit that the system's mirror maps to itself, stable or not.

    The search starts from `guess`, or else from `system.guess()`, which for the vehicles gives the orbit about
    φ = 0. The state is found to `tolerance`. A failure raises `SolveError`, or with `throw=False` gives NaN and a
    status. Derivatives in the system's parameters come from the implicit function theorem.
    """
    system = with_arrays(system)
    if system.mirror is None:
        raise ValueError(f"{type(system).__name__} declares no `mirror`, so it has no symmetric orbit: use find_orbit.")
    guess = None if guess is None else as_state(system, guess, "guess")
    orbit = compiled_orbit_near(system, guess, as_tolerance(tolerance), 1.0, True)
    return checked(orbit, orbit.status, throw)


def find_orbit(
    system: ForcedSystem, guess: Any, periods: int = 1, *, tolerance: float = 1e-9, throw: bool = True
) -> Orbit:
    """The orbit of `periods` forcing periods near `guess`, stable or not.

    Angles count modulo 2π, so the orbit may rotate, by the whole turns that the guess makes. `tolerance`, `throw`
    and derivatives are as for `symmetric_orbit`.
    """
    system = with_arrays(system)
    traced = is_traced(periods)
    count = 1.0 * periods if traced else np.float64(as_count(periods, "periods", MAX_ORBIT_PERIODS))
    orbit = compiled_orbit_near(system, as_state(system, guess, "guess"), as_tolerance(tolerance), count, False)
    return checked(orbit, orbit.status, throw)
