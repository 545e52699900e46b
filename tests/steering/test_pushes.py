"""The smallest push, against reference values and a system whose basin is known."""

import jax.numpy as jnp
import numpy as np
import pytest

import twistjax as tj
from tests.families import sample
from tests.oracles import scipy_run


class Wells(tj.ForcedSystem):
    """x′ = u (u − edge)(far − u) + cos t with u = x − sin t. The basins of u = 0 and u = far meet at u = edge."""

    edge: float
    far: float
    state_names = ("x",)
    period = 2 * np.pi

    def vector_field(self, t, state):
        u = state - jnp.sin(t)
        return u * (u - self.edge) * (self.far - u) + jnp.cos(t)


@pytest.mark.parametrize("seed", range(sample(10, 4)))
def test_it_finds_a_known_boundary_at_any_phase(seed):
    edge, gap, phase, length = np.random.default_rng(seed).uniform([0.2, 0.3, 0, 0.5], [1, 1, 1, 3])
    push = tj.smallest_push(tj.find_orbit(Wells(edge, edge + gap), [0.0]), {"x": length}, phase=phase)
    assert push.ok and abs(push.size - edge / length) <= push.error <= 1e-5 * push.size
    assert push.outcome == "settled" and push.ends.mean["x"] == pytest.approx(edge + gap)


@pytest.mark.parametrize("edge", [0.008, 0.01, 0.012])
def test_a_push_that_is_still_on_its_way_back_is_not_called_lost(edge, monkeypatch):
    monkeypatch.setattr("twistjax._attractors.push.periods_to_settle", lambda orbit: 3000)  # a few decay times
    orbit = tj.find_orbit(Wells(edge, 2 * edge), [0.0])
    push = tj.smallest_push(orbit, {"x": 1}, largest=3 * edge, tolerance=1e-2, throw=False)
    assert push.status == tj.Status.INACCURATE and np.isnan(push.size)


def test_it_says_if_no_push_is_enough_or_none_is_needed(tmp_path):
    orbit = tj.find_orbit(Wells(0.5, 1.0), [0.0])
    for push in (tj.smallest_push(orbit, {"x": -1}), tj.smallest_push(orbit, {"x": 1}, largest=0.4)):
        assert push.status == tj.Status.NO_PUSH and push.size == np.inf and push.ends is None
    assert "up to 0.4" in repr(push)
    unstable = tj.smallest_push(tj.find_orbit(Wells(0.5, 1.0), [0.5]), {"x": 1})
    assert unstable.ok and unstable.size == 0 and unstable.ends.mean["x"] == pytest.approx(1.0)
    tj.save([push, unstable], tmp_path / "pushes.nc")
    assert list(map(repr, tj.load(tmp_path / "pushes.nc"))) == [repr(push), repr(unstable)]


@pytest.mark.parametrize(
    ("direction", "options", "message"),
    [
        ({"y": 1}, {}, "unknown state 'y'"),
        ({"x": 0}, {}, "must not be zero"),
        ([1.0], {}, "finite numbers by state"),
        ({"x": 1}, {"phase": 1.5}, "fraction of the period"),
        ({"x": 1}, {"largest": -1}, "positive number"),
    ],
)
def test_bad_input_is_refused(direction, options, message):
    with pytest.raises(ValueError, match=message):
        tj.smallest_push(tj.find_orbit(Wells(0.5, 1.0), [0.0]), direction, **options)


@pytest.mark.parametrize(("side", "right"), [(-1, 0.2358166408538819), (1, 0.3476954364776611)])
def test_the_bistable_car_circles_after_a_knock(side, right):
    car = tj.Vehicle(angular_frequency=1.6)
    orbit = tj.symmetric_orbit(car)
    push = tj.smallest_push(orbit, {"phi": side})
    assert push.size == pytest.approx(right, rel=1e-4)
    _, steering, *_ = scipy_run(car, np.asarray(orbit.state) + [1.05 * side * right, 0, 0], 600)
    assert push.ends.mean["phi"] == pytest.approx(steering, abs=1e-3)


@pytest.mark.slow
def test_the_analysis_tells_a_builder():
    analysis = tj.analyze(tj.Vehicle(angular_frequency=1.6))
    sizes = analysis.summary["smallest_push"]
    assert sizes["at_start"] == pytest.approx(0.2358166408538819, rel=1e-3) and sizes["at_worst"] <= sizes["at_start"]
    assert "A knock that turns the steering by" in analysis.verdict and "0.236 rad (13.5°)" in analysis.verdict
