"""A system's equations as jaxprs. Every kernel is built from these, and never from the system's Python code.

So a program always holds exactly the equations that its fingerprint describes.
"""

import contextlib
import functools
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array

from twistjax._core.arrays import Numbers, as_real, is_array, is_traced
from twistjax._core.parameters import without_unused_parts
from twistjax._core.paths import Steps, steps_to_leaves, value_at, with_value
from twistjax._core.system import ForcedSystem, parameters, period_of, with_arrays
from twistjax._core.user_code import declared_steps, has_user_code
from twistjax._tracing.fingerprint import Fingerprint, fingerprint
from twistjax._tracing.impacts import (
    declared_impacts,
    gaps_and_conditions,
    stacked_impacts,
    stop_displacements,
    stop_speeds,
    table_of_stops,
)
from twistjax._tracing.jaxprs import arguments_that_matter, constants, equations
from twistjax._tracing.rounding import Rounded, error_bounds
from twistjax._tracing.scalarize import simplified
from twistjax._tracing.switch_reader import switches
from twistjax._tracing.switches import Kind, has_switches

Leaves: TypeAlias = tuple[Numbers, ...]  # a system's arrays, in the order of its pytree
_PARTS = (
    "period",
    "field",
    "outputs",
    "guess",
    "limits",
    "wraps",
    "health",
    "pose_rate",
    "drive",
    "impulses",
    "energy",
    "impacts",
    "stops",
)


class Template(NamedTuple):
    """All of a system but the values in its arrays, with what it declares of itself while some of them vary."""

    structure: Any
    entries: tuple[tuple, ...]  # for each leaf of the pytree, (shape, dtype) if it is an array, or else (it, its type)
    arrays: tuple[int, ...]  # which leaves are arrays
    exposed: tuple[Steps, ...]  # entries of those arrays that follow them as scalars of their own
    mirror: tuple[int, ...] | None
    angles: tuple[str, ...]
    surely_wraps: bool

    @classmethod
    def split(cls, system: ForcedSystem, varied: tuple[Steps, ...] = ()) -> tuple["Template", Leaves]:
        """The template, and the arrays. The scalars that are to be `varied` are among those."""
        template, values = cls.without_symmetries(system, varied)
        for steps in varied:  # a symmetry that holds at zero alone is of no use
            if not is_traced(value := value_at(system, steps)) and value == 0:
                system = with_value(system, steps, np.float64(1))
        mirror = None if (declared := system.mirror) is None else tuple(np.asarray(declared).tolist())
        surely_wraps = not is_traced(system._wraps())
        return template._replace(mirror=mirror, angles=tuple(system.angles), surely_wraps=surely_wraps), values

    @classmethod
    def without_symmetries(cls, system: ForcedSystem, varied: tuple[Steps, ...] = ()) -> tuple["Template", Leaves]:
        """The same, with no look at what the system declares."""
        leaves, structure = jax.tree.flatten(without_unused_parts(system, varied))
        arrays = tuple(i for i, leaf in enumerate(leaves) if is_array(leaf))
        entries = tuple(
            (leaf.shape, leaf.dtype) if i in arrays else (leaf, type(leaf)) for i, leaf in enumerate(leaves)
        )
        exposed = tuple(steps for steps in varied if is_array(value_at(system, steps[:-1])))
        values = *(leaves[i] for i in arrays), *(value_at(system, steps) for steps in exposed)
        return cls(structure, entries, arrays, exposed, None, (), True), values

    def fill(self, values: Leaves) -> ForcedSystem:
        """The system with exactly these values, unchecked."""
        leaves = [entry[0] for entry in self.entries]
        for i, array in zip(self.arrays, values, strict=False):
            leaves[i] = array
        system = self.structure.unflatten(leaves)
        for steps, value in zip(self.exposed, values[len(self.arrays) :], strict=False):
            system = with_value(system, steps, value)
        return system

    def paths(self) -> list[Steps]:
        """The path of each value."""
        of_leaves = steps_to_leaves(self.structure.unflatten(range(len(self.entries))))
        return [*(of_leaves[i] for i in self.arrays), *self.exposed]


class _Part:
    """One traced function of a system's arrays, and perhaps of the time and the state."""

    def __init__(self, name: str, function: Callable, *arguments: Any) -> None:
        self.jaxpr, self.result = jax.make_jaxpr(function, return_shape=True)(*arguments)
        self.arguments, self._count = arguments, len(arguments[0])
        structure, evaluate = jax.tree.structure(self.result), core.jaxpr_as_fun(self.jaxpr)
        whole = lambda *arguments: jax.tree.unflatten(structure, evaluate(*jax.tree.leaves(arguments)))
        whole.__name__ = name
        self._function = jax.jit(whole, keep_unused=True)  # so that JAX differentiates and batches it only once

    def __call__(self, leaves: Leaves, *point: Numbers) -> Any:
        return self._function(tuple(leaves[: self._count]), *(jnp.asarray(x, dtype=float) for x in point))


class _Switches:
    """Those of a traced function of the time and the state, with their `kinds` and what is `opaque`.

    The package's own models, which must start quickly, are read only if a quick look finds something.
    The switches within any `gaps` follow, and then those gaps themselves, which are of the `gap_kinds`.
    """

    def __init__(self, part: _Part, is_own: bool, gaps: _Part | None = None, gap_kinds: tuple[Kind, ...] = ()) -> None:
        self.kinds: tuple[Kind, ...] = ()
        self.opaque: tuple[str, ...] = ()

        def values(*arguments: Any) -> Array:
            found, self.kinds, self.opaque = switches(part.jaxpr, jax.tree.leaves(arguments))
            if gaps is None:
                return found
            inner = switches(gaps.jaxpr, jax.tree.leaves(arguments))
            # The field has no jump there, on which the state could stick.
            self.kinds += tuple(Kind.KINK if kind == Kind.STICKY else kind for kind in inner.kinds) + gap_kinds
            self.opaque += inner.opaque
            return jnp.concatenate([found, inner.values, gaps(*arguments)[0]])

        may_have_any = not is_own or gaps is not None or has_switches(part.jaxpr)
        self._part = _Part("switches", values, *part.arguments) if may_have_any else None

    def __call__(self, leaves: Leaves, t: Numbers, state: Numbers) -> Array:
        return self._part(leaves, t, state) if self._part is not None and self.kinds else jnp.zeros(0)


def is_physical(system: ForcedSystem) -> Numbers:
    """Whether the parameters, which may be traced, are finite and within the system's limits."""
    conditions = [jnp.isfinite(period_of(system)), period_of(system) > 0]
    conditions += [jnp.all(jnp.isfinite(value)) for value in parameters(system).values() if is_traced(value)]
    conditions += [value > 0 for name in system._positive if (value := getattr(system, name)) is not None]
    conditions += [getattr(system, name) >= 0 for name in system._not_negative]
    conditions += [getattr(system, name) <= 1 for name in system._at_most_one]
    return functools.reduce(jnp.logical_and, conditions)


class Equations:
    """What the engine knows of a system, apart from its parameters' values. Each part takes those first.

    The parts that only some analyses need are traced when they are first used.
    """

    def __init__(self, system: ForcedSystem, template: Template, leaves: Leaves) -> None:
        self.template, self.label, self.state_names = template, type(system).__name__, tuple(system.state_names)
        self.mirror, self.angles = template.mirror, template.angles
        self.pose_states = system._mechanism()._pose_states()
        self.joints = system._mechanism()._joints()
        self.output_signs = dict(system._mechanism()._output_signs)
        self.set_by_a_law = system._set_by_a_law()
        self.declared_steps = declared_steps(system)
        self.is_own = not has_user_code(system)
        # The drive of the package's own models moves all their states, so their kernels are spared `field_error`.
        self.may_dip = not self.is_own and bool(self.state_names)
        self.has_clock = system._has_clock()
        self.scalars = tuple(i for i, leaf in enumerate(leaves) if leaf.shape == () and leaf.dtype == np.float64)
        self.positions = {steps: i for i, steps in enumerate(template.paths()) if i in self.scalars}
        self.compiled: dict[Any, Any] = {}  # the programs that were built from these equations
        self._shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)

        self._tables: list[tuple[Any, int]] = []  # the user's own arrays that the parts hold, with checksums
        self.drive_names: list[str] = []  # which tracing the `drive` fills in
        self.can_vary = self._can_derive_fields()

        _check_scalars(system)
        self.period_position = len(leaves) - 2  # with no clock. See `Model`
        if self.has_clock:
            self.period = self._trace("period", lambda system: as_real(system.period, f"{self.label}.period"))
        else:
            self.period = _Part("period", lambda leaves: leaves[self.period_position], self._shapes)
        self.inside = self._trace("inside", _inside, at_a_point=True)
        self.has_domain = self.inside.result is not None
        self.field = self._trace("field", _field, at_a_point=True)
        self.outputs = self._trace("outputs", _outputs, at_a_point=True)
        self._check_shapes()
        self.mean_names = (*self.state_names, *sorted(self.outputs.result))
        self.impact_names = self._names(declared_impacts)
        self.stop_names = self._names(lambda system, t, z: system._stops(t, z))
        self.has_impacts = bool(self.impact_names or self.stop_names)
        self.impacts = self._trace("impacts", stacked_impacts, at_a_point=True)
        self._check_parts()
        # A level is sought in the field alone, which knows of no impact, and for a map with a clock.
        has_levels = bool(self.state_names) and self.has_clock and not self.has_impacts
        self.may_conserve = has_levels and system._may_conserve()
        # What the code closes over in an enclosing `jit`.
        parts = self.period, self.field, self.outputs, self.impacts
        self.captured = tuple(x for part in parts for x in part.jaxpr.consts if is_traced(x))

    def system(self, leaves: Leaves) -> ForcedSystem:
        """The system with these arrays, unchecked, and with any derived fields brought up to date."""
        system = self.template.fill(leaves)
        return with_arrays(system) if self.can_vary else system

    def intact(self) -> bool:
        """Whether no array that the equations read has been written to. JAX does not copy them."""
        return all(_checksum(table) == checksum for table, checksum in self._tables)

    @functools.cached_property
    def is_written_out(self) -> bool:
        """Whether the field and the outputs work mostly on scalars, as a small vehicle's do."""
        steps = [*equations(self.field.jaxpr), *equations(self.outputs.jaxpr)]
        on_arrays = sum(any(result.aval.shape for result in step.outvars) for step in steps)
        return on_arrays < len(steps) / 4

    @functools.cached_property
    def field_error(self) -> _Part:
        """A bound on the field's round-off, at a time and a state, and with a bound on that state's own error."""

        def bound(leaves: Leaves, t: Array, state: Array, error: Array) -> Array:
            rounded = lambda value: np.finfo(float).eps * abs(value)
            point = Rounded(t, rounded(t)), Rounded(state, rounded(state) + error)
            return error_bounds(self.field.jaxpr, [*map(Rounded, leaves), *point])[0]

        return _Part("field_error", bound, *self.field.arguments, self.field.arguments[-1])

    @functools.cached_property
    def field_switches(self) -> _Switches:
        if self.has_impacts:
            kinds = (Kind.IMPACT,) * len(self.impact_names) + (Kind.STOP,) * len(self.stop_names)
            return _Switches(self.field, self.is_own, self.gaps, kinds)
        if self.drive.result is None:
            return _Switches(self.field, self.is_own)
        # Simplified together, the two have each of the drive's switches once.
        joined = lambda *point: jnp.append(self.field(*point), self.impulses(*point))
        both = functools.partial(simplified, joined)
        return _Switches(_Part("field_and_impulses", both, *self.field.arguments), self.is_own)

    @functools.cached_property
    def output_switches(self) -> _Switches:
        return _Switches(self.outputs, self.is_own)

    @property
    def switch_kinds(self) -> tuple[Kind, ...]:
        """The kinds of the field's switches, and then of the outputs'."""
        return self.field_switches.kinds + self.output_switches.kinds

    @functools.cached_property
    def breaks_inside(self) -> bool:
        """Whether there is a jump or a kink, apart from those of the domain."""
        of_domain = _Switches(self.inside, self.is_own).kinds if self.has_domain else ()
        return sum(kind != Kind.STEEP for kind in self.switch_kinds) > sum(kind != Kind.STEEP for kind in of_domain)

    @property
    def opaque_operations(self) -> tuple[str, ...]:
        """Those of the field and the outputs that could hide a pulse or a jump, unless the user has declared steps."""
        if self.declared_steps:
            return ()
        return tuple(sorted({*self.field_switches.opaque, *self.output_switches.opaque}))

    @functools.cached_property
    def reads_the_time(self) -> bool:
        """Whether the motion or the outputs depend on it."""
        parts = [self.field, self.outputs, *([self.impacts, self.gaps] if self.has_impacts else [])]
        return any(arguments_that_matter(part.jaxpr)[-2] for part in parts)

    @functools.cached_property
    def gaps(self) -> _Part:
        """Those of the impacts and then of the stops; and the impacts' conditions."""
        return self._trace("gaps", gaps_and_conditions, at_a_point=True)

    @functools.cached_property
    def stops(self) -> _Part:
        """The table of their `StopTerms`, or None."""
        outputs = self.mean_names[len(self.state_names) :]
        terms = lambda system, t, z: table_of_stops(system, t, z, outputs) if self.stop_names else None
        return self._trace("stops", terms, at_a_point=True)

    @functools.cached_property
    def stop_speeds(self) -> _Part:
        return self._trace("stop_speeds", stop_speeds, at_a_point=True)

    @functools.cached_property
    def stop_displacements(self) -> _Part:
        return self._trace("stop_displacements", stop_displacements, at_a_point=True)

    @functools.cached_property
    def guess(self) -> _Part:
        return self._trace("guess", lambda system: as_real(system.guess(), f"{self.label}.guess"))

    @functools.cached_property
    def limits(self) -> _Part:
        """Whether the parameters are physical, and whether the orbits are isolated."""
        return self._trace("limits", lambda system: (is_physical(system), jnp.asarray(system._isolated())))

    @functools.cached_property
    def wraps(self) -> _Part:
        return self._trace("wraps", lambda system: jnp.asarray(system._wraps()))

    @functools.cached_property
    def health(self) -> _Part:
        return self._trace("health", lambda system, t, z: system._mechanism()._health(t, z), at_a_point=True)

    @functools.cached_property
    def pose_rate(self) -> _Part:
        return self._trace("pose_rate", lambda system, t, z: system._pose_rate(t, z), at_a_point=True)

    @functools.cached_property
    def drive(self) -> _Part:
        """At a time, the rows of `Mechanism._drive` as columns. Its `result` is None if the drive is smooth."""

        def columns(system: ForcedSystem, t: Array) -> Array | None:
            found = system._mechanism()._drive(t)
            self.drive_names = list(found or ())
            return jnp.column_stack(list(found.values())) if found else None

        return self._trace("drive", columns, at_a_time=True)

    @functools.cached_property
    def impulses(self) -> _Part:
        """For each of the `mean_names`, where the drive may have corners."""

        def as_row(system: ForcedSystem, t: Array, state: Array) -> Array:
            of_states, of_outputs = system._mechanism()._impulses(t, state)
            return jnp.hstack([of_states, *(of_outputs.get(name, 0.0) for name in self.mean_names[len(state) :])])

        return self._trace("impulses", as_row, at_a_point=True)

    @functools.cached_property
    def outputs_from_loads(self) -> list[str]:
        names: list[str] = []
        self._trace("outputs_from_loads", lambda system: names.extend(system._mechanism()._outputs_from_loads()))
        return names

    @functools.cached_property
    def energy(self) -> _Part:
        return self._trace("energy", lambda system, t, z: system._mechanism()._energy(t, z), at_a_point=True)

    @functools.cached_property
    def energy_may_jump(self) -> bool:
        return any(kind >= Kind.JUMP for kind in _Switches(self.energy, self.is_own).kinds)

    @functools.cached_property
    def fingerprint(self) -> Fingerprint:
        """Covers all that a kernel can depend on. It names stored programs, and guards checkpoints and workers."""
        jaxprs = {}
        for name in _PARTS:
            with contextlib.suppress(Exception):  # an analysis that needs the part reports why it cannot be traced
                if name != "impulses" or self.drive.result is not None:
                    jaxprs[name] = getattr(self, name).jaxpr
        labels = list(jaxprs), self.mean_names, self.mirror, self.angles, self.output_signs, self.template.surely_wraps
        return fingerprint(list(jaxprs.values()), (*labels, self.pose_states, self.may_dip, self.declared_steps))

    def _trace(self, name: str, function: Callable, at_a_point: bool = False, at_a_time: bool = False) -> _Part:
        point = jax.ShapeDtypeStruct((), float), jax.ShapeDtypeStruct((len(self.state_names),), float)
        of_leaves = lambda leaves, *point: function(self.system(leaves), *point)
        part = _Part(name, of_leaves, self._shapes, *(point if at_a_point else point[:at_a_time]))
        tables = (x for x in constants(part.jaxpr) if np.ndim(x) and not isinstance(x, jax.Array))
        self._tables += [(table, _checksum(table)) for table in tables]
        return part

    def _names(self, by_name: Callable) -> tuple[str, ...]:
        """The sorted keys of what a function of the system, the time and the state gives."""
        names: list[str] = []
        self._trace("names", lambda *point: names.extend(by_name(*point)), at_a_point=True)
        return tuple(sorted(names))

    def _check_parts(self) -> None:
        label = self.label
        if not self.has_clock and self.reads_the_time:
            raise ValueError(f"{label} reads the time, so it needs `period`, as a property or a field.")
        if self.has_impacts and self.drive.result is not None:
            raise ValueError(
                f"{label} has stops or impacts, and a drive or a schedule that may have corners. The two kinds of "
                "impulse cannot be combined. Write the drive with smooth functions, such as sin and tanh."
            )
        if self.stop_names and (names := ", ".join(map(repr, self.outputs_from_loads))):
            raise ValueError(
                f"The loads of {label} are impulses where it hits a stop. So its own outputs that are computed from "
                f"them have no mean that can be found: {names}. Drop those."
            )

    def _can_derive_fields(self) -> bool:
        """Whether `__post_init__`, if it derives fields, can be traced."""
        try:
            eqx.filter_eval_shape(lambda leaves: with_arrays(self.template.fill(leaves)), self._shapes)
        except jax.errors.JAXTypeError:
            return False
        return True

    def _check_shapes(self) -> None:
        label, n, shape = self.label, len(self.state_names), self.field.result.shape
        if self.period.result.shape != ():
            raise ValueError(f"{label}.period must be one number. {_FOR_MANY}")
        if shape != (n,):
            raise ValueError(f"{label}.vector_field must return {n} numbers, one for each state, not shape {shape}.")
        for name, value in self.outputs.result.items():
            if value.shape != () or name in self.state_names:
                raise ValueError(f"{label}.outputs must be scalars named unlike the states, and {name!r} is not.")


_FOR_MANY = "For many parameter values at once, use `sweep` or `jax.vmap`."


def _check_scalars(system: ForcedSystem) -> None:
    for name in system._positive + system._not_negative + system._at_most_one:
        if np.ndim(getattr(system, name)):
            raise ValueError(f"{name} must be one number. {_FOR_MANY}")


def _checksum(table: Any) -> int:
    return zlib.crc32(np.ascontiguousarray(table).data)


def _field(system: ForcedSystem, t: Array, state: Array) -> Array:
    rates = as_real(system.vector_field(t, state), f"The result of {type(system).__name__}.vector_field")
    return rates if (inside := _inside(system, t, state)) is None else jnp.where(inside, rates, jnp.inf)


def _inside(system: ForcedSystem, t: Array, state: Array) -> Array | None:
    """Whether the state is inside the system's `domain`; or None if it has none.

    The field is infinite outside, so every integration ends at the edge as one that blows up. The edge is written as
    a kink, at which steps are aimed. A comparison would be a jump, on which the motion might stick.
    """
    if (margins := system._domain(t, state)) is None:
        return None
    label = f"{type(system).__name__}.domain"
    if jnp.asarray(margins).dtype == bool:
        raise ValueError(f"{label} must be a number that is positive inside, such as `gap - x`, and not True or False.")
    margins = as_real(margins, f"The result of {label}").ravel()
    return functools.reduce(jnp.logical_and, jnp.isfinite(margins / jnp.maximum(margins, 0.0)))


def _outputs(system: ForcedSystem, t: Array, state: Array) -> dict[str, Array]:
    return {name: as_real(value, f"The output {name!r}") for name, value in system.outputs(t, state).items()}
