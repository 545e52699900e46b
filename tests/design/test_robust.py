"""Designs that hold for tolerances, and searches that start where the constraints do not hold."""

import itertools
import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import twistjax as tj
from tests.commands import refuse, succeed

STABLE = tj.floquet_margin(0.01)


class Dial(tj.ForcedSystem):
    """Its orbit is the state x = `setting`, so that a criterion can be any formula of the parameters."""

    setting: float = 0.5
    errors: tuple = (0.0,) * 10
    state_names = ("x",)
    period = 1.0

    def vector_field(self, t, state):
        return self.setting - state


def of_dial(formula):
    return lambda orbit: formula(orbit.mean["x"], jnp.array(orbit.system.errors))


def best_dial(objective, constraints=(), **options):
    return tj.maximize(of_dial(objective), Dial(), {"setting": (0, 3)}, list(map(of_dial, constraints)), **options)


def test_the_slack_of_an_inactive_constraint_is_its_least_in_the_box():
    limits = {"active": of_dial(lambda x, e: 1 - x - e[0]), "idle": of_dial(lambda x, e: 2 - x + e[0])}
    design = tj.maximize(
        of_dial(lambda x, e: x - e[0]), Dial(), {"setting": (0, 3)}, limits, uncertainty={"errors[0]": 0.1}
    )
    assert float(design.constraints["idle"]) == pytest.approx(2 - 0.9 - 0.1)


def test_a_tolerance_on_a_controlled_parameter_is_warned_of():
    loop = tj.closed_loop(Dial(), lambda t, seen: {"setting": 1.0}, response_time=0.5)
    with pytest.warns(UserWarning, match="law sets setting"):
        tj.maximize(
            lambda orbit: -orbit.system.response_time, loop, {"response_time": (0.2, 1)}, uncertainty={"setting": 0.1}
        )


@pytest.mark.parametrize("seed", range(3))
def test_ten_uncertain_parameters_need_few_of_their_corners(seed):
    weights, visited = np.random.default_rng(seed).normal(size=10), []

    def limit(x, errors):
        visited.append(1)
        return 2 - x - x * weights @ errors

    design = best_dial(lambda x, errors: x + errors[0], [limit], uncertainty={"errors": 0.02})
    right = 2 / (1 + 0.02 * abs(weights).sum())
    np.testing.assert_allclose([design.parameters["setting"], design.nominal_value], right, rtol=1e-7)
    assert design.value == pytest.approx(right - 0.02) and design.worst_case["errors[0]"] == -0.02
    assert len(visited) < 2**10 / 2 and design.active == ("constraint_0",)


def test_the_best_worst_case_may_sit_where_two_corners_tie():
    design = best_dial(lambda x, _: x * jnp.exp(-x), uncertainty={"setting": 0.3})
    assert design.parameters["setting"] == pytest.approx(0.3 / np.tanh(0.3), rel=1e-7)


def test_a_worst_case_inside_the_box_is_found():
    dip = lambda x, errors: 2 - x - jnp.exp(-20 * (errors[0] - 0.37) ** 2 - 20 * (errors[1] + 0.2) ** 2)
    design = best_dial(lambda x, _: x, [dip], uncertainty={"errors[0]": 1.0, "errors[1]": 1.0})
    assert design.parameters["setting"] == pytest.approx(1.0, abs=1e-6)


def fit_of(errors, correlation):
    return tj.Fit(Dial(), dict.fromkeys(errors, 0.0), errors, np.array(correlation), [], (), status=np.int32(0))


@pytest.mark.parametrize("correlation", [-0.9, 0.5])
def test_a_fit_stands_for_three_standard_errors_with_their_correlation(correlation):
    fit = fit_of({"errors[0]": 0.02, "errors[1]": 0.03}, [[1, correlation], [correlation, 1]])
    limit = lambda x, errors: 2 - x - errors[0] - errors[1]
    design = best_dial(lambda x, _: x, [limit], uncertainty=[fit, {"setting": 0.1}])
    spread = np.sqrt(0.02**2 + 0.03**2 + 2 * correlation * 0.02 * 0.03)
    assert design.parameters["setting"] == pytest.approx(1.9 - 3 * spread, abs=1e-6)


def test_tolerances_that_no_design_meets_say_by_how_much(tmp_path):
    design = best_dial(lambda x, _: x, [lambda x, _: 0.04 - (x - 1) ** 2], uncertainty={"setting": 0.3})
    assert design.status == tj.Status.INFEASIBLE and design.constraints["constraint_0"] == pytest.approx(
        -0.05, abs=1e-4
    )
    tj.save(design, tmp_path / "design.nc")
    assert "constraint_0 by 0.05" in repr(design) and repr(tj.load(tmp_path / "design.nc")) == repr(design)


def test_the_miss_is_the_worst_in_the_box_of_the_closest_design():
    tolerance = 0.3  # within which the objective is worst on the same side as the limit
    objective, window = lambda x, _: 3 * x - jnp.exp(3 * (x - 1.05) + 1), lambda x, _: 0.01 - (x - 1) ** 2
    for limit, miss in ((window, tolerance**2 - 0.01), (lambda x, _: window(x, _) - 0.02, tolerance**2 + 0.01)):
        design = best_dial(objective, [limit], uncertainty={"setting": tolerance})
        assert [design.parameters["setting"], design.constraints["constraint_0"]] == pytest.approx([1, -miss], abs=1e-4)


class Fold(tj.ForcedSystem):
    """Its stable orbit x = √(1 − a − b) ends in a fold, and has the multiplier exp(−2x)."""

    a: float = 0.5
    b: float = 0.0
    state_names = ("x",)
    period = 1.0

    def vector_field(self, t, state):
        return 1 - self.a - self.b - state**2


@pytest.mark.parametrize("uncertain", ["a", "b"])
def test_a_design_backs_away_from_a_fold_within_its_tolerances(uncertain):
    problem = lambda orbit: -orbit.mean["x"], Fold(), {"a": (0, 1.5)}, [tj.floquet_margin(0.05)]
    design = tj.maximize(*problem, guess=[0.7], uncertainty={uncertain: 0.1})
    assert design.parameters["a"] == pytest.approx(0.9 - (np.log(0.95) / 2) ** 2, abs=1e-6)
    assert tj.maximize(*problem, guess=[0.7], uncertainty={uncertain: 2}, throw=False).status == tj.Status.ORBIT_LOST


def test_a_fit_of_other_values_than_the_system_s_is_warned_of():
    fit = fit_of({"errors[0]": 0.02}, [[1]])
    other = Dial(errors=(0.5,) * 10)
    with pytest.warns(UserWarning, match=r"errors\[0\] is 0.5 here, but the fit found 0 ± 0.02"):
        tj.maximize(of_dial(lambda x, errors: x + errors[0]), other, {"setting": (0, 3)}, uncertainty=fit)


@pytest.mark.parametrize("place", np.random.default_rng(0).uniform(1.5, 2.9, 3))
def test_a_feasible_start_is_sought_where_the_slope_leads_away(place):
    island = lambda height: lambda x, _: height * jnp.exp(-((x - place) ** 2) / 0.02) - 0.5 - x / 100
    assert best_dial(lambda x, _: x, [island(1.0)]).parameters["setting"] == pytest.approx(place + 0.114, abs=0.01)
    closest = best_dial(lambda x, _: x, [island(0.4)])
    assert not closest.ok and closest.constraints["constraint_0"] == pytest.approx(-0.1 - place / 100, abs=1e-5)


@pytest.mark.parametrize(
    ("uncertainty", "message"),
    [
        ({"rotor_mas": 1}, "did you mean 'rotor_mass'"),
        ({"rotor_mass": -1}, "half width"),
        ({"rotor_mass": (1, 2)}, "half width"),
        ({"rotor_mass": 40}, "reaches zero"),
        (fit_of({"rotor_mass": np.inf}, [[1.0]]), "does not decide rotor_mass"),
        (0.1, "must be half widths"),
    ],
)
def test_a_bad_uncertainty_is_refused(uncertainty, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tj.maximize(tj.mean_speed, tj.Vehicle(), {"rotor_position": (0.03, 0.4)}, uncertainty=uncertainty)


@pytest.mark.slow
def test_a_thousand_builds_of_the_robust_car_are_stable_and_those_of_the_nominal_one_are_not():
    problem = tj.mean_speed, tj.Vehicle(angular_frequency=1.25), {"rotor_position": (0.03, 0.4)}, [STABLE]
    widths = {"rolling_resistance": 1.0, "rotor_position": 0.005}
    robust, nominal = tj.maximize(*problem, uncertainty=widths), tj.maximize(*problem)
    assert robust.parameters["rotor_position"] == pytest.approx(0.14231744002501615, rel=1e-6)
    assert robust.value == pytest.approx(0.0024273491719525634, rel=1e-6)
    shares = np.vstack([np.random.default_rng(0).uniform(-1, 1, (1000, 2)), list(itertools.product((-1, 1), (-1, 1)))])

    def builds(design):
        cases = {name: getattr(design.system, name) + widths[name] * shares[:, i] for i, name in enumerate(widths)}
        return tj.sweep(design.system, cases, paired=True)

    safe, lucky = builds(robust), builds(nominal)
    assert safe.spectral_radius[:1000].max() < 0.99 and (lucky.spectral_radius > 0.99).mean() > 0.3
    assert float(safe.mean_v.min()) == pytest.approx(robust.value, rel=1e-5)
    assert robust.worst_case == pytest.approx({name: float(safe[name][safe.mean_v.values.argmin()]) for name in widths})


@pytest.mark.slow
def test_the_torque_driven_car_has_a_stable_design():
    car = tj.vehicles.TorqueTwistcar(steering_stiffness=0.0)
    design = tj.maximize(tj.mean_speed, car, {"angular_frequency": (1.5, 6)}, [STABLE])
    assert design.ok and design.stable and design.parameters["angular_frequency"] == 1.5


def test_a_design_that_tips_over_says_so_when_printed_or_drawn():
    design = tj.maximize(tj.mean_speed, tj.Twistcar(), {"delta": (0.75, 0.9)})
    assert "This design tips over" in repr(design) and "tips over" in tj.plot.design(design).get_title()
    assert tj.optimal_delta(tj.Twistcar()).warnings == []


@pytest.mark.slow
@pytest.mark.usefixtures("in_a_folder_of_its_own")
def test_the_command_takes_tolerances_and_says_what_they_cost():
    flags = "optimize", "--set=angular_frequency=1.25", "--vary=rotor_position=0.03:0.4", "--floquet-margin=0.01"
    fitted = {"rolling_resistance": {"value": 10.0, "error": 1 / 3}}
    fit = {"model": "twistcar", "parameters": fitted, "correlation": [[1.0]]}
    Path("fit.json").write_text(json.dumps(fit))
    for more in ("--uncertainty=rolling_resistance=10%", "--fit=."):
        printed = succeed(*flags, more, "--uncertainty=rotor_position=0.005")
        assert "of the speed: 0.002953 m/s in place of" in printed and "worst case is 0.002427 m/s" in printed
        assert tj.Vehicle.from_file("out/optimized.toml").rotor_position == pytest.approx(0.14231744, rel=1e-6)
    errors = refuse("No design was found", "optimize", "--vary=rotor_position=0.03:0.1", "--max-torque=0.01")
    assert "misses peak_torque by 0." in errors and " N m. " in errors
    refuse("cannot be a percentage", *flags, "--uncertainty=steering_stiffness=5%")
    refuse("is not the fit.json", *flags, "--fit=out/optimized.toml")
