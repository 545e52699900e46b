"""Jumps of the state, declared by `impacts`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import twistjax as tj
from experiments.walker import Walker, fastest
from tests.families import not_in_the_sample
from tests.gaits.systems import KNOWN, Ball, five_percent_off, one_bounce
from tests.oracles import central_difference
from twistjax._compile.program import FEW_DIRECTIONS

BALL, WALKER = KNOWN["bouncing_ball"], KNOWN["simplest_walker"]
BALL_GUESS = five_percent_off(one_bounce(1.2, 0.5)[1])
WALKER_GUESS = five_percent_off(WALKER["state"])


def test_the_bouncing_ball():
    orbit = tj.find_orbit(Ball(), BALL_GUESS)
    assert_allclose([orbit.mean["y"], orbit.spectral_radius], [BALL["mean_height"], BALL["spectral_radius"]], 1e-8)
    impacts = tj.simulate(Ball(), orbit.state, 3).impacts
    assert impacts.names == ("bounce",) * 3
    assert_allclose(impacts.t, BALL["impact_time"] + 2 * np.pi * np.arange(3), atol=1e-9)
    assert_allclose([-impacts.before[:, 1], impacts.after[:, 1]], BALL["take_off_speed"], atol=1e-9)


def test_random_balls_have_their_closed_forms_and_gradients():
    for restitution, excess in np.random.default_rng(0).uniform([0.3, 1.01], [0.7, 1.2], (6, 2)):
        given = excess * np.pi * (1 - restitution) / (1 + restitution), restitution
        guess = one_bounce(*given)[1] * 1.01
        orbit = tj.find_orbit(Ball(*given), guess)
        assert_allclose(orbit.state, one_bounce(*given)[1], atol=1e-9)
        assert_allclose(np.prod(orbit.multipliers), restitution**2, atol=1e-9)
    found = jax.grad(lambda *given: tj.find_orbit(Ball(*given), guess).mean["y"], (0, 1))(*given)
    assert_allclose(found, jax.grad(lambda *given: one_bounce(*given)[2], (0, 1))(*given), rtol=1e-7)


@pytest.mark.slow
@not_in_the_sample
def test_a_search_does_not_take_the_field_s_symmetries_for_those_of_the_impacts():
    stable, saddle = tj.coexisting_orbits(Ball(), starts=BALL_GUESS * np.linspace(0.3, 1.5, 8)[:, None])
    times = [tj.simulate(Ball(), orbit.state, 1).impacts.t[0] for orbit in (stable, saddle)]
    assert_allclose(np.cos(times), np.pi / 3.6, atol=1e-9)
    assert stable.stable != saddle.stable


def test_impacts_that_pile_up_fail_by_name():
    with pytest.raises(tj.SolveError, match="pile up"):
        tj.simulate(Ball(acceleration=0.2), [1.0, 0.0], 3)


def test_a_run_saves_and_draws_its_impacts(tmp_path):
    run = tj.simulate(Ball(), one_bounce(1.2, 0.5)[1], 3)
    tj.save(run, tmp_path / "run.nc")
    loaded = tj.load(tmp_path / "run.nc").impacts
    assert loaded.names == run.impacts.names and np.array_equal(loaded.after, run.impacts.after)
    drawn = np.vstack([line.get_xydata() for line in tj.plot.trajectory(run, "v").lines])
    for time in np.asarray(run.impacts.t):
        assert_allclose(np.ptp(drawn[drawn[:, 0] == time, 1]), 2 * np.pi, atol=1e-8)


@pytest.mark.slow
def test_the_ball_s_diagram_has_its_fold_and_its_period_doubling():
    diagram = tj.bifurcation_diagram(Ball(), "acceleration", (1, 1.6), BALL_GUESS, depth=0)
    found = {point.kind: float(point.value) for point in diagram.bifurcations}
    assert found == pytest.approx({"fold": np.pi / 3, "period_doubling": BALL["period_doubling"]}, abs=1e-8)


@pytest.mark.slow
def test_the_simplest_walker():
    orbit = tj.find_orbit(Walker(), WALKER_GUESS)
    found = orbit.period, orbit.mean["v"], orbit.spectral_radius
    assert_allclose(found, [WALKER[name] for name in ("period", "mean_speed", "spectral_radius")], rtol=1e-7)
    run = tj.simulate(Walker(), orbit.state, times=np.array([0, orbit.period]))
    assert_allclose(run.impacts["heel"].after, [WALKER["state"]], atol=1e-8)


@pytest.mark.slow
@not_in_the_sample
def test_the_walker_s_gradients_its_period_doubling_and_its_fastest_gait():
    def numbers(slope):
        orbit = tj.find_orbit(Walker(slope), WALKER_GUESS)
        return jnp.array([orbit.period, orbit.mean["v"], orbit.spectral_radius])

    assert_allclose(jax.jacrev(numbers)(0.009), central_difference(numbers, 0.009, 1e-6), rtol=1e-5)
    (point,) = tj.bifurcation_diagram(Walker(), "slope", (0.005, 0.016), WALKER_GUESS).bifurcations
    assert point.kind == "period_doubling"
    assert_allclose([point.value, fastest().system.slope], WALKER["period_doubling"], atol=1e-7)


class Neuron(tj.ForcedSystem):
    """Leaky integrate-and-fire, which has one state and so no multiplier."""

    current: float = 1.5

    state_names = ("v",)

    def vector_field(self, t, state):
        return self.current - state

    def impacts(self, t, state):
        return {"spike": tj.Impact(1 - state[0], jnp.zeros(1))}


@pytest.mark.slow
@not_in_the_sample
def test_a_neuron_fires_at_its_known_rate(tmp_path):
    currents = np.linspace(1.1, 3, 5)
    cells = tj.sweep(Neuron(), {"current": currents}, guess=[0.3])
    assert_allclose(cells.period, np.log(currents / (currents - 1)), rtol=1e-7)
    assert cells.stable.all()
    tj.save(cells, tmp_path / "cells.csv")
    tj.save(cells, tmp_path / "cells.nc")
    assert tj.load(tmp_path / "cells.nc").equals(cells)


class Dosed(tj.ForcedSystem):
    """A drug decays at `rate`. Each day has a dose at the time `at`, and half of the drug is removed at `washed`."""

    doses: jax.Array  # their sum is given
    rate: float = 1.0
    at: float = 0.3
    washed: float = 0.7

    state_names = ("c",)
    period = 1.0

    def vector_field(self, t, state):
        return -self.rate * state

    def impacts(self, t, state):
        dose = tj.Impact(self.at - t % 1, state + self.doses.sum())
        return {"dose": dose, "wash": tj.Impact(-jnp.sin(2 * np.pi * (t - self.washed)), state / 2)}


DOSES = np.linspace(0, 0.02, FEW_DIRECTIONS + 6)


def after_a_day(system, start):
    """A dose comes first if both are due at once."""
    share = jnp.where(system.at <= system.washed, 0.5, 1.0)
    return start * jnp.exp(-system.rate) / 2 + share * system.doses.sum() * jnp.exp(-system.rate * (1 - system.at))


@pytest.mark.parametrize("at, washed", [(0.3, 0.7), (0.8, 0.1), (0.5, 0.5), (0.25, 0.2501)])
def test_doses_at_fixed_times(at, washed):
    system = Dosed(DOSES, 1.3, at, washed)
    run = tj.simulate(system, [2.0], 3)
    assert_allclose(run.states[-1], after_a_day(system, after_a_day(system, after_a_day(system, 2.0))), rtol=1e-8)
    assert_allclose(run.impacts["dose"].t, at + np.arange(3), atol=1e-12)


@pytest.mark.parametrize("at", [0.0, 0.5, 1.0])
def test_a_dose_at_the_edge_of_a_period_is_given_once(at):
    orbit = tj.find_orbit(Dosed(DOSES, 1.0, at, at + 0.5), [1.0])
    kept = np.exp(-0.5)
    peak = DOSES.sum() / (1 - kept**2 / 2)
    assert_allclose(orbit.mean["c"], peak * (1 - kept) * (1 + kept / 2), rtol=1e-8)
    run = tj.simulate(orbit.system, orbit.state, 300)
    assert len(run.impacts["dose"]) == len(run.impacts["wash"]) == 300 and run.impacts.t.min() >= 0
    assert_allclose(run.states[-1], orbit.state, rtol=1e-8)


def test_the_adjoint_jumps_at_each_impact():
    system = Dosed(jnp.asarray(DOSES), 1.3)
    found = jax.grad(lambda system, start: tj.poincare_map(system, start)[0], (0, 1))(system, jnp.array([2.0]))
    right = jax.grad(lambda system, start: after_a_day(system, start[0]), (0, 1))(system, jnp.array([2.0]))
    for mine, other in zip(jax.tree.leaves(found), jax.tree.leaves(right), strict=True):
        assert_allclose(mine, other, atol=1e-9)


class NearAWall(tj.ForcedSystem):
    """x″ + x′ + x = force · cos t, whose orbit x = force · sin t reaches the wall at force = 1."""

    force: float = 0.5

    state_names = ("x", "v")
    period = 2 * np.pi

    def vector_field(self, t, state):
        x, v = state
        return jnp.array([v, self.force * jnp.cos(t) - v - x])

    def impacts(self, t, state):
        x, v = state
        return {"wall": tj.Impact(1 - x, jnp.array([x, -0.8 * v]))}


@pytest.mark.slow
def test_a_branch_ends_where_it_grazes():
    branch = tj.bifurcation_diagram(NearAWall(), "force", (0.3, 1.5), [0.0, 0.5]).branches[0]
    assert any("graz" in end for end in branch.ends)
    assert_allclose(branch.values.max(), 1, atol=1e-5)


@pytest.mark.slow
def test_the_multipliers_do_not_depend_on_whether_the_guess_or_the_orbit_has_impacts():
    for force, guess in ((0.5, [0.0, 0.0]), (0.5, [0.9, 3.0]), (1.3, [-1.0, -1.0]), (1.3, [0.9, 3.0])):
        orbit = tj.find_orbit(NearAWall(force), guess)
        assert_allclose(orbit.monodromy, tj.monodromy(orbit.system, orbit.state), atol=1e-8)
        bounces = len(tj.simulate(orbit.system, orbit.state, 1).impacts)
        assert_allclose(np.prod(orbit.multipliers), np.exp(-2 * np.pi) * 0.64**bounces, rtol=1e-6)


def test_a_gap_that_is_closed_for_an_instant_is_not_stepped_over():
    for excess in (1e-2, 1e-5, 1e-8):
        run = tj.simulate(NearAWall(1 + excess), [0.0, 1 + excess], 1)
        assert_allclose(run.impacts.t[0], np.arcsin(1 / (1 + excess)), atol=1e-5)
    assert not len(tj.simulate(NearAWall(1 - 1e-7), [0.0, 1 - 1e-7], 1).impacts)


@pytest.mark.parametrize(
    "declared, words",
    [
        (lambda state: [tj.Impact(state[0], state)], "dict"),
        (lambda state: {"bounce": (state[0], state)}, "Impact"),
        (lambda state: {"bounce": tj.Impact(state[0], state[0])}, "after"),
        (lambda state: {"bounce": tj.Impact(state, state)}, "gap"),
        (lambda state: {"bounce": tj.Impact(state[0] < 0, state)}, "gap"),
    ],
)
def test_a_mistake_in_the_declaration_is_named(declared, words):
    class Mistaken(Ball):
        def impacts(self, t, state):
            return declared(state)

    with pytest.raises((TypeError, ValueError), match=words):
        tj.simulate(Mistaken(), [1.0, 0.0], 1)


def test_methods_that_would_pass_through_an_impact_refuse():
    with pytest.raises(ValueError, match="impact"):
        tj.harmonic_balance(Ball(), 5)
    with pytest.raises(ValueError, match="impacts"):
        tj.find_orbit(Ball(), BALL_GUESS, method="plain")
