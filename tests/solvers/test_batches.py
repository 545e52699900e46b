"""Linear algebra on many matrices at once, against LAPACK."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment

from twistjax._compile.program import light_program
from twistjax._maps.estimate import spectrum_of
from twistjax._solvers.batch_linalg import by_modulus, eliminated, inverses

SIZES = [1, 2, 3, 4, 7]
COUNT = 256


def multipliers(matrices):
    real, imaginary = np.asarray(spectrum_of(matrices.transpose(1, 2, 0), np.ones(COUNT, bool), 0.0).multipliers)
    return (real + 1j * imaginary).T


def gaps(found, expected):
    """Between each two lists of numbers, in the order in which they match best."""
    distances = abs(found[:, :, None] - expected[:, None])
    return np.array([each[linear_sum_assignment(each)].max() for each in distances])


@functools.cache
def normal(n):
    return np.random.default_rng(n).normal(size=(COUNT, n, n))


@pytest.mark.parametrize("n", SIZES)
def test_eigenvalues_come_sorted_and_are_exactly_real_or_conjugate(n):
    found = multipliers(normal(n))
    assert_allclose(found, by_modulus(np.linalg.eigvals(normal(n)).T + 0j).T, rtol=0, atol=1e-12)
    assert np.array_equal(np.sort_complex(found), np.sort_complex(found.conj()))


@pytest.mark.parametrize("n", SIZES)
def test_the_states_units_cost_no_digits(n):
    units = 10 ** np.random.default_rng(0).uniform(-9, 9, (COUNT, n, 1))
    assert gaps(multipliers(normal(n) * units / units.mT), np.linalg.eigvals(normal(n))).max() < 1e-11


@pytest.mark.parametrize("n", SIZES)
def test_eigenvalues_that_are_close_or_equal_or_far_apart_keep_their_digits(n):
    rng = np.random.default_rng(1)
    centres = rng.choice([1.0, -1.0, 0.5, 0.0, 1e-9], (COUNT, n))
    values = centres + rng.normal(size=(COUNT, n)) * rng.choice([0, 1e-13, 1e-9, 1e-5], (COUNT, 1))
    rotations = np.linalg.qr(normal(n)).Q
    assert gaps(multipliers(rotations * values[:, None] @ rotations.mT), values).max() < 1e-13
    assert gaps(multipliers(np.triu(normal(n), 1) + values[:, None] * np.eye(n)), values).max() < 1e-13


@pytest.mark.parametrize("n", [2, 3, 4])
@pytest.mark.parametrize("coupling", [1e3, 1e5])
def test_far_from_a_normal_matrix_they_lose_about_as_many_digits_as_lapack(n, coupling):
    values = np.linspace(0.99, 0.1, n)
    triangle = np.diag(values)
    triangle[0, 1] = coupling
    rotations = np.linalg.qr(normal(n)).Q
    matrices = rotations @ triangle @ rotations.mT
    errors = lambda found: gaps(found, np.tile(values, (COUNT, 1))).max()
    assert errors(multipliers(matrices)) < 10 * errors(np.linalg.eigvals(matrices))


@pytest.mark.parametrize("n", SIZES)
def test_permutations_do_not_stall_and_a_matrix_that_is_not_finite_fails_alone(n):
    rng = np.random.default_rng(2)
    matrices = np.array([np.eye(n)[rng.permutation(n)] * rng.choice([-1, 1], n) for _ in range(COUNT)])
    expected = np.linalg.eigvals(matrices)
    matrices[0, 0, 0] = np.nan
    matrices[1, 0, 0] = np.inf
    found = multipliers(matrices)
    assert np.isnan(found[:2]).all() and gaps(found[2:], expected[2:]).max() < 1e-13


@pytest.mark.parametrize("n", [1, 3, 5])
def test_inverses_and_the_signs_of_determinants(n):
    matrices = normal(n) * (np.random.default_rng(3).random((COUNT, n, n)) < 0.7)  # so that rows must be swapped
    matrices[0] = 0.0
    kernel = light_program(lambda matrices: (inverses(matrices), eliminated(matrices, matrices)[1]))
    found, signs = map(np.asarray, kernel(matrices.transpose(1, 2, 0)))
    is_regular = abs(np.linalg.det(matrices)) > 1e-4
    assert_allclose(found.transpose(2, 0, 1)[is_regular], np.linalg.inv(matrices[is_regular]), rtol=1e-9, atol=1e-9)
    assert np.array_equal(signs[is_regular], np.sign(np.linalg.det(matrices[is_regular])))
    assert not np.isfinite(found[..., 0]).any()
