import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import twistjax as tj
from tests.oracles import REFERENCE, central_difference
from tests.systems import Linear, Polynomial

CAR, VEHICLE = tj.Twistcar(), tj.Vehicle()
DELTA = {"delta": (0.02, 0.6)}


@pytest.mark.parametrize(
    ("case", "constraint"),
    list(zip(REFERENCE["constrained_delta"], [tj.floquet_margin(), tj.bistability_margin()], strict=True)),
)
def test_reference_designs(case, constraint):
    design = tj.maximize(tj.mean_speed, CAR.replace(**case["changes"]), DELTA, [constraint])
    assert design.ok and design.active == (constraint.__name__,) and design.residual < 1e-6
    assert_allclose([design.system.delta, design.value], [case["delta"], case["mean_v"]], rtol=0, atol=1e-7)
    assert design.orbit.tolerance < 1e-9 and design.history["delta"][-1] == design.system.delta


def test_an_interior_optimum_and_the_price_of_a_bound():
    free = tj.maximize(lambda orbit: orbit.mean["v"], CAR, DELTA, [lambda orbit: 1 - orbit.spectral_radius])
    assert free.system.delta == pytest.approx(REFERENCE["optimal_delta"][2]["delta"], abs=1e-6) and not free.active
    held = tj.maximize(tj.mean_speed, CAR, {"delta": (0.02, 0.1)})
    assert held.multipliers == pytest.approx(
        {"delta_upper_bound": REFERENCE["derivatives"]["mean_v_by_delta"]}, rel=1e-6
    )


def test_a_multiplier_is_the_price_of_its_constraint():
    best = lambda margin: tj.maximize(tj.mean_speed, CAR.replace(omega=5.0), DELTA, [tj.floquet_margin(margin)])
    assert best(0.03).multipliers["floquet_margin"] == pytest.approx(
        -central_difference(lambda m: best(m).value, 0.03, 1e-4), rel=1e-4
    )


def test_constraints_that_cannot_be_met_are_named():
    design = tj.maximize(tj.mean_speed, CAR.replace(omega=4.0), {"delta": (0.02, 0.2)}, {"steady": tj.floquet_margin()})
    assert (
        not design.ok
        and design.status == tj.Status.INFEASIBLE
        and design.violated == ("steady",)
        and np.isnan(design.value)
    )


def test_several_starts_find_the_higher_of_two_maxima():
    bumps = lambda orbit: jnp.exp(-20 * (orbit.system.p - 1) ** 2) + 2 * jnp.exp(-8 * (orbit.system.p - 4) ** 2)
    assert tj.maximize(bumps, Linear(1.05), {"p": (0.5, 5)}, starts=8).system.p == pytest.approx(4, abs=1e-6)
    assert tj.maximize(bumps, Linear(4.0), {"p": (0.5, 5)}, starts=[{"p": 1.001}]).ok


@pytest.mark.slow
def test_a_family_that_ends_in_a_fold_is_not_swapped_for_another():
    system = Polynomial(c1=1.0, c3=-1.0)  # its lower branch ends at c0 = 0.385, and its upper one goes on
    with pytest.raises(tj.SolveError, match="orbit was lost"):
        tj.maximize(lambda orbit: orbit.system.c0, system, {"c0": (-1, 1)}, guess=[-1.0])
    kept = tj.maximize(lambda orbit: orbit.system.c0, system, {"c0": (-1, 1)}, [tj.floquet_margin(0.2)], guess=[-1.0])
    assert kept.orbit.state[0] == pytest.approx(-np.sqrt((1 - np.log(0.8) / (0.2 * np.pi)) / 3), abs=1e-7)


BOUNDS = {"rotor_position": (0.03, 0.3), "angular_frequency": (1.0, 3.0)}


@pytest.mark.slow
def test_a_power_cap_beats_every_feasible_cell_of_a_sweep():
    design = tj.maximize(tj.mean_speed, VEHICLE, BOUNDS, [tj.floquet_margin(), tj.mean_limit("power", 0.1)])
    cells = tj.sweep(VEHICLE, {name: np.linspace(*ends, 128) for name, ends in BOUNDS.items()})
    best = float(cells.mean_v.where(cells.stable & (cells.mean_power <= 0.1)).max())
    assert best <= design.value < 1.02 * best and "mean_power" in design.active
    assert design.orbit.mean["power"] <= 0.1 + 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("collocated", [True, False])
def test_every_criterion_s_gradient_against_differences(collocated):
    from twistjax._design.point import Space
    from twistjax._design.problem import DesignProblem
    from twistjax._design.tracking import Tracker
    from twistjax._maps.fixed_point import departure
    from twistjax._tracing.model import model_of

    criteria = [
        tj.mean_speed,
        tj.energy_per_metre,
        tj.floquet_margin(),
        tj.bistability_margin(),
        tj.mean_limit("power", 1),
    ]
    criteria += [tj.peak_limit(name, 1) for name in ("torque", "phi", "rear_lateral_force")]
    low, high = np.array(list(BOUNDS.values())).T
    model = model_of(VEHICLE).using(vectorised=collocated)
    return_map, guess = departure(model, None, 1.0, True)
    tracker = Tracker(Space(VEHICLE, model, tuple(BOUNDS), model.positions(*BOUNDS), return_map), high - low, 1e-8)
    tracker.start(np.array([0.06, 1.72]), guess)
    problem, x = DesignProblem(tracker, {c.__name__: c for c in criteria}, low, high), np.array([0.2, 0.4])
    assert (problem(x).point.collocation is not None) == collocated
    for axis, unit in enumerate(np.eye(2)):
        expected = central_difference(lambda s, unit=unit: problem(x + s * unit).values, 0.0, 1e-3)
        assert_allclose(problem(x).gradients[:, axis], expected, rtol=2e-6)


def test_sensitivities_against_differences_and_dimensional_analysis():
    table = tj.sensitivities(VEHICLE)

    def logs(position):
        vehicle = VEHICLE.replace(rotor_position=np.exp(position))
        orbit = tj.symmetric_orbit(vehicle)
        edges = [tj.find_bifurcation(vehicle.reduced(), kind, "omega").value / 4 for kind in ("pitchfork", "fold")]
        return np.log([orbit.mean["v"], orbit.mean["power"], *edges])

    assert list(table) == ["speed", "power", "pitchfork", "fold"]
    assert_allclose(np.log([table[name].attrs["value"] for name in table]), logs(np.log(0.06)), atol=1e-8)
    assert_allclose(
        table.sel(parameter="rotor_position").to_dataarray(), central_difference(logs, np.log(0.06), 1e-2), rtol=1e-6
    )
    # A change of units must change each result by its own dimension.
    metres = dict.fromkeys(["body_length", "steering_length", "rotor_position", "steering_com", "half_track"], 1) | {
        "rotor_inertia": 2
    }
    kilograms = dict.fromkeys(["rotor_mass", "rotor_inertia", "rolling_resistance"], 1)
    hertz = {"rolling_resistance": 1, "angular_frequency": 1}
    for powers, expected in ((metres, [1, 2, 0, 0]), (kilograms, [0, 1, 0, 0]), (hertz, [1, 3, 1, 1])):
        assert_allclose(
            sum(power * table.sel(parameter=name).to_dataarray().values for name, power in powers.items()),
            expected,
            atol=1e-7,
        )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tj.maximize(tj.mean_speed, CAR, {}), "bounds must map"),
        (lambda: tj.maximize(tj.mean_speed, CAR, {"delta": (0.3, 0.1)}), "empty"),
        (lambda: tj.maximize(tj.mean_speed, CAR, {"dleta": (0.1, 0.3)}), "did you mean"),
        (lambda: tj.maximize(tj.mean_speed, CAR, DELTA, [tj.mean_limit("power", 1)]), "no state or output 'power'"),
        (lambda: tj.maximize(lambda orbit: orbit.state, CAR, DELTA), "one real number"),
        (lambda: tj.maximize(lambda orbit: orbit.stable, CAR, DELTA), "one real number"),
        (lambda: tj.floquet_margin(1.5), "below 1"),
    ],
)
def test_a_bad_problem_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_start_at_a_minimum_is_not_taken_for_the_maximum():
    assert tj.maximize(lambda orbit: (orbit.system.p - 2) ** 2, Linear(2.0), {"p": (1, 5)}).system.p == 5


def test_a_constraint_that_cannot_be_computed_everywhere():
    """There is no fold beyond δ = 0.303, where the first step lands."""
    beyond_fold = lambda orbit: 5 - tj.find_bifurcation(orbit.system, "fold", "omega").value
    design = tj.maximize(tj.mean_speed, CAR.replace(omega=5.0), DELTA, [beyond_fold])
    assert design.system.delta == pytest.approx(REFERENCE["constrained_delta"][1]["delta"], abs=1e-7)
