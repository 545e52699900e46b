"""Kinks, jumps and pulses, many cells at once."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import twistjax as tj
from tests.hard.systems import Chain, Driven
from tests.oracles import central_difference
from twistjax._flow.decision import decide
from twistjax._maps.batch_maps import BatchPoincareMap
from twistjax._sweeps.tile import SettledBy
from twistjax._tracing.model import model_of


class Bumper(Driven):
    """A square wave drives a mass with quadratic drag against two damped stops."""

    omega: float = 2.0
    gap: float = 0.1
    stiffness: float = 3.0
    damping: float = 0.3
    mirror = (-1, -1)

    def vector_field(self, t, state):
        x, y = state
        stops = jnp.where(abs(x) >= self.gap, self.stiffness * (x - self.gap * jnp.sign(x)) + self.damping * y, 0.0)
        return jnp.array([y, jnp.sign(jnp.sin(self.omega * t)) - x - 0.4 * y - 0.2 * y * abs(y) - stops])

    def outputs(self, t, state):
        return {"pressed": jnp.where(state[0] > self.gap, 1.0, 0.0)}


def test_a_parameter_that_the_field_ignores_does_not_abort_the_compiler(monkeypatch):
    class WithSpare(Bumper):
        spare: float = 1.0

    model, starts = decide(model_of(WithSpare()), None), np.linspace(-1, 1, 6).reshape(2, 3)
    monkeypatch.delattr(BatchPoincareMap, "_one_by_one")
    ends, _ = BatchPoincareMap(model, 1e-10)(model.scaled(starts.T).T, 1)
    twice = lambda start: half_period(WithSpare(), half_period(WithSpare(), start)[0])[0]
    assert_allclose(model.restored(ends.T), [twice(start) for start in starts.T], atol=1e-8)


def half_period(bumper, state):
    """By SciPy, from one event to the next: the mirrored end, and the share of the time that is spent on a stop."""
    t, end, pressed = 0.0, np.pi / bumper.omega, 0.0
    side = np.sign(state[0]) * (abs(state[0]) > bumper.gap)
    while True:

        def field(t, z, side=side):
            stop = abs(side) * (bumper.stiffness * (z[0] - side * bumper.gap) + bumper.damping * z[1])
            return [z[1], 1 - z[0] - 0.4 * z[1] - 0.2 * z[1] * abs(z[1]) - stop]

        walls = [side] if side else [-1, 1]
        events = [lambda t, z, wall=wall: wall * z[0] - bumper.gap for wall in walls]
        for event in events:
            event.terminal, event.direction = True, -1 if side else 1
        run = solve_ivp(field, (t, end), state, "DOP853", events=events, rtol=1e-13, atol=1e-14, max_step=end / 50)
        pressed += abs(side) * (run.t[-1] - t) / end
        t, state = run.t[-1], run.y[:, -1]
        if run.status == 0:
            return -state, pressed
        side = 0 if side else np.sign(state[0])


def assert_right(bumper, cell):
    state = cell.state.values
    image, pressed = half_period(bumper, state)
    jacobian = np.column_stack(
        [central_difference(lambda s, d=d: half_period(bumper, state + s * d)[0], 0.0, 1e-5) for d in np.eye(2)]
    )
    assert abs(np.linalg.solve(np.eye(2) - jacobian, image - state)).max() <= cell.error <= 1e-7
    assert_allclose(cell.spectral_radius, abs(np.linalg.eigvals(jacobian)).max() ** 2, rtol=0, atol=1e-6)
    assert_allclose(cell.mean_pressed, pressed / 2, rtol=0, atol=1e-7)


def test_a_seeded_family_of_contacts_agrees_with_scipy():
    rng = np.random.default_rng(23)
    ranges = {"omega": (0.8, 3.0), "gap": (0.02, 0.5), "stiffness": (0.5, 30.0), "damping": (0.0, 1.0)}
    result = tj.sweep(Bumper(), {name: rng.uniform(*ends, 4) for name, ends in ranges.items()})
    assert result.ok.all() and (result.settled_by == SettledBy.BATCH_NEWTON).all()
    assert 0.5 < (result.mean_pressed > 0).mean() < 1
    for place in rng.integers(4, size=(12, 4)):
        cell = result.isel(dict(zip(ranges, place, strict=True)))
        assert_right(Bumper(**{name: float(cell[name]) for name in ranges}), cell)


def test_contacts_are_interpolated_where_they_vary_smoothly():
    result = tj.sweep(Bumper(), {"damping": np.linspace(0.2, 0.4, 400)})
    assert (result.settled_by == SettledBy.INTERPOLATION).all()
    assert_right(Bumper(damping=float(result.damping[77])), result.isel(damping=77))


def test_a_contact_that_is_far_briefer_than_a_step_is_seen():
    free = tj.sweep(Bumper(gap=9.0), {"omega": [2.0]}).state.values[0]
    field = lambda t, z: [z[1], 1 - z[0] - 0.4 * z[1] - 0.2 * z[1] * abs(z[1])]
    run = solve_ivp(field, (0, np.pi / 2), free, "DOP853", events=lambda t, z: z[1], rtol=1e-12, atol=1e-13)
    gap = abs(run.y_events[0][0, 0]) - 1e-5
    cell = tj.sweep(Bumper(), {"gap": [gap]}).isel(gap=0)
    assert cell.settled_by == SettledBy.BATCH_NEWTON
    assert_allclose(cell.mean_pressed, 2 * np.sqrt(2e-5 / (1 + gap)) / np.pi, rtol=0.01)  # the top of a parabola


@pytest.mark.slow
def test_sixteen_states_are_swept_as_one_native_function():
    result, omegas = tj.sweep(Chain(8, 3.0), {"omega": [2.9, 3.3]}), [2.9, 3.3]
    assert tj.sweep_method(Chain(8, 3.0)) == "vectorised"
    assert_allclose(result.multipliers.prod("mode"), np.exp(-8 * Chain.damping * 2 * np.pi / np.array(omegas)), 1e-6)
