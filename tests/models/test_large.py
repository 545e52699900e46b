"""A vehicle with many coordinates. The expected values are from a Newton-Euler model in SciPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import twistjax as tj
from tests.systems import snake
from twistjax.vehicles import Snake


@pytest.mark.slow
@pytest.mark.parametrize(
    ("links", "speed", "radius"),
    [(5, 0.09531427923500893, 0.6366509771285048), (10, 0.05005085473054594, 1.0716554871971629)],
)
def test_a_long_snake(links, speed, radius):
    orbit = tj.symmetric_orbit(Snake(links=links))
    assert orbit.mean["v"] == pytest.approx(speed, abs=1e-9)
    assert orbit.spectral_radius == pytest.approx(radius, abs=1e-6)


@pytest.mark.slow
def test_a_snake_as_a_user_writes_it_has_the_library_s_equations():
    states = np.random.default_rng(0).uniform(-0.5, 0.5, (100, 4))
    own, ready = (jax.vmap(each.vector_field)(np.arange(100.0), states) for each in (snake(5), Snake(links=5)))
    assert_allclose(own, ready, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("links", [1, 2.5, 31, "five"])
def test_a_snake_needs_a_count_of_links(links):
    with pytest.raises(ValueError, match="links must be a whole number from 2"):
        Snake(links=links)
