"""Every search gives the same answer to "which motions does it have?"."""

import jax.numpy as jnp
import numpy as np
import pytest

import twistjax as tj
from tests.families import sample
from tests.oracles import REFERENCE
from tests.systems import Duffing
from twistjax._attractors.identity import is_same_orbit
from twistjax._attractors.search import attractors_beside
from twistjax._chart.regions import regions_of
from twistjax._models.vehicle import in_unit_sizes


class Levels(tj.ForcedSystem):
    """u = x − sin 2πt obeys u′ = −rate · (u − gap/2) ((u − gap/2)² − split · gap²/4).

    For a positive `split` it has two stable orbits, gap · √split apart, and otherwise one.
    """

    gap: float = 2 * np.pi
    split: float = 1.0
    rate: float = 0.1
    state_names = ("x",)
    period = 1.0

    def vector_field(self, t, state):
        u = state - jnp.sin(2 * jnp.pi * t) - self.gap / 2
        return 2 * jnp.pi * jnp.cos(2 * jnp.pi * t) - self.rate * u * (u**2 - self.split * self.gap**2 / 4)


def stable_count(system):
    return sum(bool(orbit.stable) for orbit in tj.coexisting_orbits(system))


@pytest.mark.parametrize("gap", [2 * np.pi, 4 * np.pi, 3.0])
def test_orbits_a_whole_turn_apart_are_two_unless_the_state_is_an_angle(gap):
    system = Levels(gap, rate=4 / gap**2)
    chart = tj.regime_chart(system, {"split": (-1.0, 1.0), "rate": (3 / gap**2, 5 / gap**2)}, cells=4)
    basins = tj.basins(system, np.linspace(-gap, 2 * gap, 8)[:, None])
    assert (chart.stable_orbits == 1 + (chart.stable_orbits.split > 0)).all()
    assert stable_count(system) == len(basins.attractors) == 2
    assert not is_same_orbit(*basins.attractors)
    assert attractors_beside(basins.attractors[0]).stability == "bistable"


def test_each_cell_of_a_map_has_its_own_count():
    splits = np.linspace(-1, 1, 131) + 0.004  # more cells than a chart takes by default
    cells = tj.sweep(Levels(3.0), {"split": splits, "rate": [0.4, 0.5]})
    regions = regions_of(Levels(3.0), cells, kinds=())
    assert (regions.counts == 1 + (cells.split > 0)).all()
    assert (regions.bistable == cells.stable & (cells.split > 0)).all()


def random_car(seed):
    """Near Table 1, at a frequency below its pitchfork, in its bistable zone, or above that, in turn."""
    alpha, beta, delta = np.array([1 / 3, 1 / 3, 0.1]) * np.random.default_rng(seed).uniform(0.9, 1.1, 3)
    car = tj.Twistcar(alpha=alpha, beta=beta, delta=delta, omega=REFERENCE["bifurcations"]["fold_omega"])
    found = {point.kind: float(point.value) for point in tj.bifurcation_diagram(car, "omega", (4, 9)).bifurcations}
    omegas = 0.9 * found["pitchfork"], (found["pitchfork"] + found["fold"]) / 2, 1.05 * found["fold"]
    return car.replace(omega=omegas[seed % 3])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(sample(24, 3)))
def test_the_orbits_the_basins_the_chart_and_the_verdict_agree(seed):
    car = random_car(seed)
    count, regime = [(2, "circling"), (3, "bistable"), (1, "straight")][seed % 3]
    listed = [orbit for orbit in tj.coexisting_orbits(car) if orbit.stable]
    starts = np.asarray(tj.symmetric_orbit(car).state) + np.outer(np.linspace(-3, 3, 120), [1, 0, 0])
    reached = tj.basins(car, starts).attractors
    bounds = {name: (float(getattr(car, name)), 1.01 * getattr(car, name)) for name in ("delta", "omega")}
    chart = tj.regime_chart(car, bounds, cells=2)
    assert len(listed) == len(reached) == chart.stable_orbits[0, 0] == count
    assert all(map(is_same_orbit, listed, reached))

    summary = tj.analyze(in_unit_sizes(car)).summary
    steering = sorted(abs(float(orbit.mean["phi"])) for orbit in listed if not orbit.symmetric)[:1]
    assert summary["regime"] == regime
    assert [abs(motion["mean_steering_angle"]) for motion in summary["other_motions"]] == pytest.approx(steering)


@pytest.mark.slow
def test_a_joint_with_no_spring_is_an_angle_in_every_search():
    vehicle = tj.vehicles.TorqueTwistcar(steering_stiffness=0.0)
    starts = np.array([1.1, 0.04, 0.07]) + np.outer([0, 1, -2], [2 * np.pi, 0, 0])
    assert tj.basins(vehicle, starts).labels.tolist() == [0, 0, 0]
    gait = tj.find_orbit(vehicle)
    listed = tj.coexisting_orbits(vehicle, starts=[gait.state, *starts])
    assert [bool(orbit.stable) for orbit in listed] == [True, False, True]
    assert len(attractors_beside(gait, starts).others) == 1


@pytest.mark.parametrize("damping", [1e-3, 5e-4])
def test_a_slow_spiral_is_no_other_motion(damping):
    system = Duffing(damping=damping, stiffness=1.0, force=0.1, omega=2.3)
    assert attractors_beside(tj.find_orbit(system)).stability == "stable"


def test_the_mirror_image_of_a_gait_is_no_other_motion():
    left, right = (orbit for orbit in tj.coexisting_orbits(tj.Twistcar(omega=5.4)) if orbit.stable)
    assert not is_same_orbit(left, right)
    assert attractors_beside(left).stability == "stable"
