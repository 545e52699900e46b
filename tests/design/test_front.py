"""Trade-offs, flat ridges, and objectives with no bound."""

import contextlib
import csv

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import twistjax as tj
from tests.commands import refuse, succeed
from tests.systems import Linear
from twistjax._design.search import DesignSearch
from twistjax._design.unbounded import Unbounded


class Driven(Linear):
    """x″ + x′ + p x = force · cos t. The mean of x² is force²/(2p² − 4p + 4)."""

    force: float = 1.0

    def vector_field(self, t, state):
        x, y = state
        return jnp.array([y, self.force * jnp.cos(t) - y - self.p * x])


def square(p, force):
    return force**2 / (2 * p**2 - 4 * p + 4)


BOUNDS = {"p": (0.3, 3.0), "force": (0.5, 2.0)}


def test_each_point_is_the_best_for_its_cost(tmp_path):
    price = np.random.default_rng(0).uniform(0.5, 2)
    cost = lambda orbit: orbit.system.force + price * orbit.system.p
    front = tj.pareto_front("square", cost, Driven(2.0), BOUNDS, points=6)
    np.testing.assert_allclose(front.costs, np.linspace(0.5 + 0.3 * price, 2 + price, 6), atol=1e-5)
    for cap, value, design in zip(front.costs, front.values, front.designs, strict=True):
        worth = lambda p: square(p, min(cap - price * p, 2))  # noqa: B023
        ends = 0.3, max(0.3, (cap - 0.5) / price)
        inner = minimize_scalar(lambda p: -worth(p), bounds=ends, options={"xatol": 1e-12}).x  # noqa: B023
        assert value == pytest.approx(max(map(worth, (inner, *ends))), rel=1e-7) and value == design.value

    tj.save(front, tmp_path / "front.nc")
    assert repr(tj.load(tmp_path / "front.nc")) == repr(front) and "6 designs: mean square from" in repr(front)
    tj.save(front, tmp_path / "front.csv")
    rows = list(csv.DictReader((tmp_path / "front.csv").read_text().splitlines()))
    drawn = tj.plot.pareto_front(front).lines[0].get_xydata()
    assert [[float(row["cost"]), float(row["value"])] for row in rows] == drawn.tolist()


def test_the_cheapest_design_makes_the_most_of_what_is_free():
    front = tj.pareto_front("square", lambda orbit: orbit.system.force, Driven(2.0), BOUNDS, points=3)
    np.testing.assert_allclose(front.values, square(1.0, front.costs), rtol=1e-7)
    assert front.designs[1].multipliers["cost_cap"] == pytest.approx(front.costs[1], rel=1e-6)


def test_with_nothing_to_trade_there_is_one_design():
    front = tj.pareto_front("square", lambda orbit: -orbit.mean["square"], Driven(2.0), BOUNDS, points=3)
    assert front.values == pytest.approx([2.0])


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"points": 1}, ValueError, "at least 2"),
        ({"cost": "sqare"}, ValueError, "did you mean 'square'"),
        ({"cost": 3.0}, TypeError, "function of an Orbit"),
        ({"cost": lambda orbit: orbit.state}, ValueError, "The cost must return one real number"),
        ({"constraints": [lambda orbit: orbit.mean["square"] - 3]}, tj.SolveError, "meets the constraints"),
    ],
)
def test_a_front_that_cannot_be_had_is_refused(change, error, message):
    given = {"objective": "square", "cost": "lopsided", "system": Driven(2.0), "bounds": BOUNDS}
    with pytest.raises(error, match=message):
        tj.pareto_front(**given | change)


def test_a_level_ridge_is_named_and_a_summit_is_not():
    level = tj.maximize(lambda orbit: orbit.mean["square"], Driven(2.0), BOUNDS, [tj.mean_limit("square", 0.3)])
    moved = {name: value + level.flat_direction[name] for name, value in level.parameters.items()}
    assert square(**moved) == pytest.approx(0.3) and max(map(abs, level.flat_direction.values())) > 0.1
    assert tj.maximize(lambda orbit: orbit.mean["square"], Driven(2.0), BOUNDS).flat_direction is None


@pytest.mark.parametrize(("growth", "is_unbounded"), [(lambda d: -jnp.log(d), True), (lambda d: -jnp.sqrt(d), False)])
def test_a_pole_is_told_from_an_infinite_slope(growth, is_unbounded):
    class Ending(Driven):
        def vector_field(self, t, state):
            return super().vector_field(t, state) + 0 * jnp.sqrt(1.7 - self.force)

    search = DesignSearch(Ending(2.0), {"force": (0.5, 2)}, guess=None)
    search.start()
    problem = search.problem(lambda orbit: growth(1.7 - orbit.system.force), {})
    with pytest.raises(Unbounded) if is_unbounded else contextlib.nullcontext():
        assert problem(np.ones(1)) is None
    assert search.tracker.end.last == pytest.approx([1.7], abs=1e-2)


@pytest.mark.slow
def test_the_sleigh_climbs_its_flat_ridge_to_the_end():
    bounds = {"amplitude": (0.2, 3), "angular_frequency": (1, 20), "com": (0.02, 0.4)}
    design = tj.maximize(tj.mean_speed, tj.vehicles.ChaplyginSleigh(), bounds, [tj.mean_limit("power", 0.0051)])
    assert design.value == pytest.approx(0.136630, abs=1e-6)
    assert list(design.parameters.values()) == pytest.approx([0.2, 11.46, 0.4], abs=1e-3)
    assert "The optimum is flat: changing amplitude by" in repr(design)


@pytest.mark.slow
def test_the_rolling_snake_has_no_best_amplitude_unless_something_limits_it():
    """Its constraints lose rank where the joints' angles meet, at an amplitude of 1.6/√2."""
    problem = tj.mean_speed, tj.vehicles.RollingSnake(), {"amplitude": (0.1, 1.6)}
    with pytest.raises(tj.SolveError, match="grows without bound toward amplitude = 1.1314"):
        tj.maximize(*problem)
    assert tj.maximize(*problem, [tj.mean_limit("v", 0.5)]).value == pytest.approx(0.5)


@pytest.mark.slow
@pytest.mark.usefixtures("in_a_folder_of_its_own")
def test_the_command_gives_what_the_optimiser_gives_for_each_power():
    printed = succeed("front", "--vary=amplitude=0.5:1.2", "--vary=rotor_position=0.05:0.3", "--points=3")
    front = tj.load("out/front.nc")
    limits = [tj.floquet_margin(1e-6), tj.mean_limit("power", front.costs[1])]
    alone = tj.maximize(tj.mean_speed, tj.Vehicle(), {"amplitude": (0.5, 1.2), "rotor_position": (0.05, 0.3)}, limits)
    assert front.values[1] == pytest.approx(alone.value, rel=1e-6) and f"{alone.value:.4g}" in printed
    refuse("at least 2 points", "front", "--vary=amplitude=0.5:1.2", "--points=1")
