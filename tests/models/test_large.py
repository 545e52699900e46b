"""A vehicle with many coordinates. The expected values are from a Newton-Euler model in SciPy."""

import pytest

import twistjax as tj
from tests.systems import snake


@pytest.mark.slow
@pytest.mark.parametrize(
    ("links", "speed", "radius"),
    [(5, 0.09531427923500893, 0.6366509771285048), (10, 0.05005085473054594, 1.0716554871971629)],
)
def test_a_long_snake(links, speed, radius):
    orbit = tj.symmetric_orbit(snake(links))
    assert orbit.mean["v"] == pytest.approx(speed, abs=1e-9)
    assert orbit.spectral_radius == pytest.approx(radius, abs=1e-6)
