"""Systems with no parameter, whose batches begin with a row that the equations do not read."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import twistjax as tj
from tests.families import sample
from twistjax._tracing.scalarize import across_cells

PERIOD = 2 * np.pi / 1.01


def parametron(xp, t, state, damping, depth):
    x, v = state
    return xp.array([v, -damping * v - (1 - depth * xp.cos(2.02 * t)) * x - x**3])


class Parametron(tj.ForcedSystem):
    """Its damping and its depth of modulation are constants of the equations."""

    numbers: tuple[float, float] = eqx.field(static=True)
    state_names = ("x", "v")
    period = PERIOD

    def vector_field(self, t, state):
        return parametron(jnp, t, state, *self.numbers)


@pytest.mark.parametrize("unread", [np.nan, np.inf, -np.inf, 0.0])
def test_a_row_that_is_not_read_changes_no_value(unread):
    x = np.linspace(-1, 1, 5)
    function = lambda fixed, x: jnp.stack([jnp.cos(x) * fixed[1], jnp.cos(x) + x])
    found = across_cells(function, jnp.array([np.full(5, unread), np.full(5, 3.0)]), ())(x)
    assert_allclose(found, [3 * np.cos(x), np.cos(x) + x], atol=1e-14)


@pytest.mark.slow
def test_a_family_of_parametrons_has_five_orbits_each():
    # By averaging, these lie beyond the fold (depth > 2.02 damping) and short of the tongue in which rest is unstable.
    for damping, depth in (
        np.random.default_rng(0).uniform([0.004, 0.013], [0.005, 0.02], (2, 2))[sample(0, 1) :].tolist()
    ):
        orbits = tj.coexisting_orbits(Parametron((damping, depth)))
        assert sorted(bool(orbit.stable) for orbit in orbits) == [False, False, True, True, True]
        for orbit in orbits:
            rate = lambda t, state, *numbers: parametron(np, t, state, *numbers)
            run = solve_ivp(rate, (0, PERIOD), orbit.state, "DOP853", args=(damping, depth), rtol=1e-11, atol=1e-12)
            assert_allclose(run.y[:, -1], orbit.state, atol=1e-9)
    rest = min(orbits, key=lambda orbit: abs(orbit.state).max())
    size = tj.smallest_push(rest, {"x": 1}, tolerance=1e-3).size
    for share, returns in ((0.98, True), (1.02, False)):
        run = solve_ivp(rate, (0, 600 * PERIOD), [share * size, 0], "DOP853", args=(damping, depth), rtol=1e-7)
        assert (np.hypot(*run.y[:, -1]) < 0.05) == returns
