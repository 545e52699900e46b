"""Derivatives of a multiplier that occurs twice."""

import jax
import numpy as np
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from twistjax._maps import floquet


def test_a_double_multiplier_has_the_derivative_of_a_central_difference():
    rng = np.random.default_rng(0)
    slope = jax.jit(lambda matrix, change: jax.jvp(floquet.spectral_radius, (matrix,), (change,))[1])
    for number in range(20):
        block, *changes = rng.normal(size=(3, 2, 2))
        basis = rng.normal(size=(4, 4)) if number % 2 else np.eye(4)
        matrix, change = (basis @ block_diag(*pair) @ np.linalg.inv(basis) for pair in ([block, block], changes))
        radii = [abs(np.linalg.eigvals(matrix + step * change)).max() for step in (1e-7, -1e-7)]
        assert_allclose(slope(matrix, change), (radii[0] - radii[1]) / 2e-7, atol=1e-4)
    assert np.isnan(slope(block_diag([[2.0, 1], [0, 2]], 1, 0.5), np.ones((4, 4))))
