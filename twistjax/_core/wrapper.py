"""A system that runs another one, whose parameters it changes in time."""

import abc
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from twistjax._core.fields import Scalar
from twistjax._core.impact import Impact, Stop
from twistjax._core.mechanism import Mechanism, PoseStates
from twistjax._core.system import ForcedSystem, State


class Wrapper(Mechanism, ForcedSystem):
    """It passes questions on to the inner system, whose states lead its own."""

    def _inner(self) -> Any:
        """The inner system with its parameters at rest. By default that is the field `system`."""
        return self.system  # type: ignore[attr-defined]

    @abc.abstractmethod
    def _now(self, t: Scalar, state: State) -> tuple[Any, Scalar, State]:
        """The inner system of this instant, its own time, and its own state."""

    def _ask(self, method: str, t: Scalar, state: State) -> Any:
        system, *point = self._now(t, state)
        return getattr(system._mechanism(), method)(*point)

    def _pose_rate(self, t: Scalar, state: State) -> Array:
        return self._ask("_pose_rate", t, state)

    def _domain(self, t: Scalar, state: State) -> Any:
        if not hasattr(self._inner(), "domain") and not isinstance(self._inner(), Wrapper):
            return None  # which spares working out the system of this instant
        system, *point = self._now(t, state)
        return system._domain(*point)

    def _impacts(self, t: Scalar, state: State) -> dict[str, Impact]:
        if not hasattr(self._inner(), "impacts") and not isinstance(self._inner(), Wrapper):
            return {}
        system, time, own = self._now(t, state)
        with_the_rest = lambda impact: impact._replace(after=jnp.append(jnp.asarray(impact.after), state[len(own) :]))
        return {name: with_the_rest(impact) for name, impact in system._impacts(time, own).items()}

    def _stops(self, t: Scalar, state: State) -> dict[str, Stop]:
        if not self._has_stops():
            return {}
        system, time, own = self._now(t, state)
        padded = lambda stop: stop._replace(of_states=jnp.pad(stop.of_states, (0, len(state) - len(own))))
        return {name: padded(stop) for name, stop in system._stops(time, own).items()}

    def _has_stops(self) -> bool:
        return self._inner()._mechanism()._has_stops()

    def _outputs_from_loads(self) -> list[str]:
        return self._inner()._mechanism()._outputs_from_loads()

    def _health(self, t: Scalar, state: State) -> Array | None:
        return self._ask("_health", t, state)

    def _impulses(self, t: Scalar, state: State) -> tuple[State, dict[str, Scalar]]:
        of_states, of_outputs = self._ask("_impulses", t, state)
        return jnp.pad(of_states, (0, len(state) - len(of_states))), of_outputs

    def _pose_states(self) -> PoseStates:
        return self._inner()._mechanism()._pose_states()

    def _can_slip(self) -> bool:
        return self._inner()._mechanism()._can_slip()

    def _dependence_in_words(self) -> str:
        return self._inner()._mechanism()._dependence_in_words()

    def _set_by_a_law(self) -> tuple[str, ...]:
        return self._inner()._set_by_a_law()

    def _state_bounds(self) -> dict[str, Any]:
        return self._inner()._state_bounds()
