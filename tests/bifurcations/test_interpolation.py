import numpy as np
import pytest
from numpy.testing import assert_allclose

from twistjax._bifurcations.interpolation import refined
from twistjax._bifurcations.step import Solution


def on_helix(angle, error=0.0):
    """A solution that is off by `error`, which its correction would remove."""
    point = np.array([np.cos(angle), np.sin(angle), angle])
    tangent = np.array([-np.sin(angle), np.cos(angle), 1]) / np.sqrt(2)
    return Solution(point + error, tangent, *[None] * 5, error=1e-10, converged=True, correction=-error)


def off_the_helix(angle, normal):
    return on_helix(angle).point + 1e-4 * np.cross(normal, [1.0, 0.3, 0.2])


def test_a_prediction_moves_within_its_plane_onto_the_curve():
    rng = np.random.default_rng(3)
    for _ in range(10):
        *before, angle = rng.uniform(0, 6) + rng.uniform(0.03, 0.05, 6).cumsum()
        known = [on_helix(each, rng.normal(0, 1e-6, 3)) for each in before]
        normal = known[-1].tangent
        assert_allclose(refined(off_the_helix(angle, normal), normal, known), on_helix(angle).point, atol=1e-8, rtol=0)


def test_solutions_that_all_but_coincide_do_not_magnify_their_errors():
    known = [on_helix(angle) for angle in (0.0, 0.04, 0.08, 0.12 - 1e-7, 0.12)]
    normal = known[-1].tangent
    assert_allclose(refined(off_the_helix(0.16, normal), normal, known), on_helix(0.16).point, atol=1e-8, rtol=0)


@pytest.mark.parametrize("flaw", [{"tangent": on_helix(0.2).tangent}, {"noise": 1e-9}, {"error": 1e-6}])
def test_a_corner_or_an_ill_determined_solution_leaves_the_prediction_alone(flaw):
    known = [on_helix(angle) for angle in (0.0, 0.04, 0.08, 0.12)]
    known[1] = known[1]._replace(**flaw)
    predicted = off_the_helix(0.16, known[-1].tangent)
    assert (refined(predicted, known[-1].tangent, known) == predicted).all()
