"""A system that says where it applies."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import qmc

import twistjax as tj
from tests.families import not_in_the_sample
from twistjax._attractors.starts import STARTS, some_of


class Fenced(tj.ForcedSystem):
    """It has stable orbits near x = −1 and x = 1, and an unstable one near 0."""

    fence: float = 0.5
    force: float = 0.05

    state_names = ("x",)
    period = 2 * np.pi

    def vector_field(self, t, state):
        return state - state**3 + self.force * jnp.cos(t)

    def domain(self, t, state):
        return self.fence - state[0]


@pytest.mark.slow
def test_a_motion_that_leaves_has_escaped_and_an_orbit_outside_is_never_listed():
    assert [tj.settle(Fenced(), [x]).kind for x in (-0.3, 0.3, 1.0)] == ["periodic", "escaped", "escaped"]
    assert tj.basins(Fenced(), [[-0.3], [0.3], [1.0]]).labels.tolist() == [0, tj.Basins.ESCAPED, tj.Basins.ESCAPED]
    assert [round(float(orbit.mean["x"])) for orbit in tj.coexisting_orbits(Fenced())] == [-1, 0]
    assert [each.kind for each in tj.attractors(Fenced())] == ["periodic", "escaped"]
    with pytest.raises(tj.SolveError, match="leaves the `domain` of Fenced"):
        tj.simulate(Fenced(), [0.3], 1)


@pytest.mark.slow
def test_an_orbit_that_only_touches_the_edge_is_outside():
    peak = float(
        tj.simulate(Fenced(2.0), tj.find_orbit(Fenced(2.0), [1.0]).state, 1, samples_per_period=999).states.max()
    )
    assert [bool(tj.find_orbit(Fenced(peak + gap), [1.0], throw=False).ok) for gap in (-1e-6, 1e-6)] == [False, True]


@pytest.mark.slow
@not_in_the_sample
def test_grids_count_what_is_inside():
    chart = tj.regime_chart(Fenced(), {"fence": (0.6, 1.5), "force": (0.01, 0.05)}, cells=4)
    assert chart.stable_orbits.values.tolist() == [[count] * 4 for count in (1, 1, 2, 2)]
    cells = tj.attractor_map(Fenced(), {"fence": np.linspace(0.6, 1.5, 12)}, start=[0.3], periods=256)
    assert np.array_equal(cells.kind, np.where(cells.fence > 1.022, "periodic", "escaped"))


@pytest.mark.slow
def test_the_field_need_not_be_defined_outside():
    class Tank(Fenced):
        def vector_field(self, t, state):
            return 0.1 * jnp.cos(t) - 0.3 - 0.1 * jnp.sqrt(state)

        def domain(self, t, state):
            return state[0]

    assert tj.settle(Tank(), [3.0]).kind == "escaped"


def test_a_few_of_the_default_starts_lie_on_all_sides():
    points = qmc.Sobol(1, seed=0).random(STARTS)
    assert np.histogram(some_of(points, 64), bins=4, range=(0, 1))[0].min() >= 8


def test_a_closed_loop_keeps_the_domain_and_a_parameter_of_that_name_is_none():
    loop = tj.closed_loop(Fenced(), lambda t, seen: {"fence": seen["x"] + 1}, response_time=1.0)
    assert loop._domain(0.0, jnp.array([0.2, 0.7, 0.0])) == pytest.approx(0.5)

    class Named(Fenced):
        domain: float = 3.0

    assert Named()._domain(0.0, jnp.zeros(1)) is None


def test_a_domain_must_be_a_number():
    class Truthful(Fenced):
        def domain(self, t, state):
            return state[0] < self.fence

    with pytest.raises(ValueError, match="positive inside"):
        tj.simulate(Truthful(), [0.0], 1)
