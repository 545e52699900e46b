import numpy as np
import pytest
from numpy.testing import assert_allclose

from twistjax._solvers import batch_linalg as batches


@pytest.mark.parametrize("n", [1, 2, 3, 4])
def test_small_matrices_against_lapack(n):
    matrices = np.random.default_rng(n).normal(size=(500, n, n))
    matrices[0], matrices[1] = 0.5 * np.eye(n), np.diag([2.0, 2.0 + 1e-9, -1.0, 0.1][:n])
    with np.errstate(all="ignore"):
        found = batches.by_modulus(batches.eigenvalues(matrices.transpose(1, 2, 0)))
    assert_allclose(np.sort_complex(found.T), np.sort_complex(np.linalg.eigvals(matrices)), rtol=0, atol=1e-11)
    assert_allclose(
        batches.inverses(matrices.transpose(1, 2, 0)).transpose(2, 0, 1), np.linalg.inv(matrices), rtol=1e-9
    )
