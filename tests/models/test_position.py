"""Physics and laws that read the position. The reference values are from Taylor integration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import twistjax as tj
from tests.families import not_in_the_sample


class InABowl(tj.vehicles.ChaplyginSleigh):
    stiffness: float = 0.05
    state_names = ("v", "sigma", "x", "y", "theta")

    def potential_energy(self, q):
        return self.stiffness * (q[0] ** 2 + q[1] ** 2) / 2


class BeforeAWall(tj.Vehicle):
    at: float = 0.5
    state_names = ("phi", "sigma", "v", "x", "theta")

    def potential_energy(self, q):
        return super().potential_energy(q) + 500 * jnp.maximum(q[0] - self.at, 0) ** 2


def following(law):
    return tj.closed_loop(tj.Vehicle(steering_stiffness=0.464), law, response_time=2.0)


def along_the_axis(t, seen):
    return {"overtones.sin2": -0.5 * seen["theta"] - 0.5 * seen["y"]}


@pytest.mark.slow
def test_a_sleigh_in_a_bowl(tmp_path):
    run = tj.simulate(InABowl(), np.zeros(5), times=[0.0, 40.0])
    right = [0.040904328406607154, -0.4781967841777456, -0.29971952019817455, 1.8066035185380949, 2.52898515321604]
    np.testing.assert_allclose(run.states[-1], right, atol=1e-9)
    later = tj.simulate(InABowl(), run.states[-1], 1)
    route = tj.path(later, start=right[2:])
    assert np.array_equal(np.column_stack([route.x, route.y, route.theta]), later.states[:, 2:])
    with pytest.raises(ValueError, match="whose y is a state. Give it that y, 1.8066"):
        tj.path(later, start=[right[2], 0.0, right[4]])
    tj.save(route, tmp_path / "path.csv")
    assert (tmp_path / "path.csv").read_text().startswith("t,x,y,theta,v,sigma,blade")


@pytest.mark.slow
def test_following_a_line_has_a_periodic_orbit():
    loop = following(along_the_axis)
    orbit = tj.find_orbit(loop)
    assert orbit.symmetric and tj.mean_speed(orbit) == pytest.approx(0.01567567900790357, rel=1e-9)
    assert orbit.spectral_radius == pytest.approx(0.9791910509713107, abs=1e-7)
    route = tj.path(orbit, start=[2.0, orbit.state[3], orbit.state[4]])
    assert np.array_equal(route.y, route.states[:, 3]) and route.advance == pytest.approx(route.x[-1] - 2)
    # Along the states that were integrated, the position moves as the vehicle's own velocity says.
    rates = route.states[:, 2] * np.array([np.cos(route.theta), np.sin(route.theta)])
    moves = np.diff(route.t) * (rates[:, 1:] + rates[:, :-1]) / 2
    np.testing.assert_allclose(np.diff([route.x, route.y]), moves, atol=1e-6)


@pytest.mark.parametrize(
    ("reads", "added", "mirror"),
    [("y", ("y", "theta"), (-1, -1, 1, -1, -1, -1, -1)), ("x", ("x", "theta"), None), ("phi", (), (-1, -1, 1, -1, -1))],
)
def test_only_what_a_law_reads_becomes_a_state(reads, added, mirror):
    loop = following(lambda t, seen: {"overtones.sin2": seen[reads]})
    assert loop.state_names[3:-2] == added and loop.mirror == mirror


def test_a_law_adds_to_the_pose_that_the_physics_has():
    loop = tj.closed_loop(BeforeAWall(), lambda t, seen: {"amplitude": seen["x"] + 2 * seen["y"]}, response_time=1.0)
    assert loop.state_names[3:] == ("x", "theta", "y", "amplitude", "amplitude_rate")
    state = jnp.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 1.0, 0.0])
    rates = jax.jit(loop.vector_field)(0.0, state)
    np.testing.assert_allclose(rates[3:], [0.3 * np.cos(0.5), 0.2, 0.3 * np.sin(0.5), 0.0, 0.4 + 1.2 - 1], atol=1e-14)
    np.testing.assert_allclose(loop.lift(0.0, state)[:3], [0.4, 0.6, 0.5])


def test_a_change_of_lane_far_ahead_breaks_the_mirror():
    assert following(lambda t, seen: {"overtones.sin2": jnp.where(seen["x"] > 2, 0.5, 0) - seen["y"]}).mirror is None


def test_a_position_needs_the_heading():
    class Lost(InABowl):
        state_names = ("v", "sigma", "x", "y")

    with pytest.raises(ValueError, match="depends on the heading. Add 'theta'"):
        tj.simulate(Lost(), np.zeros(4), 1)


@pytest.mark.slow
@not_in_the_sample
def test_a_car_stops_at_a_wall():
    x = tj.simulate(BeforeAWall(), BeforeAWall().rest(), 60, samples_per_period=8).states[:, 3]
    step = 0.0076 * BeforeAWall().period  # of free running in a period, which would take it to 1.6 m
    assert x.max() < 0.5 + step / 5 and x[-80:].min() > 0.5 - step


@pytest.mark.slow
@not_in_the_sample
def test_a_bowl_is_fitted_from_a_track():
    route = tj.path(tj.simulate(InABowl(), [0.1, 0.0, 0.8, -0.5, 1.0], 8, samples_per_period=16))
    noise = 1e-4 * np.random.default_rng(0).normal(size=(3, len(route.t)))
    columns = {name: ("t", getattr(route, name) + more) for name, more in zip(("x", "y", "theta"), noise, strict=True)}
    fit = tj.fit(InABowl(stiffness=0.07), xr.Dataset(columns, {"t": route.t}), ["stiffness"])
    assert abs(fit.values["stiffness"] - 0.05) < 4 * fit.errors["stiffness"] < 1e-3
