import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import mathieu_a, mathieu_b

import twistjax as tj
from tests.compiling import jit
from tests.families import mapped
from tests.oracles import REFERENCE, central_difference
from tests.systems import Duffing, FitzHugh, Linear, Mathieu, Pendulum, Polynomial

CAR = tj.Twistcar()
KNOWN = REFERENCE["bifurcations"]


def summary(diagram):
    return [point.kind for point in diagram.bifurcations], [float(point.value) for point in diagram.bifurcations]


def assert_twistcar_diagram(diagram, name):
    kinds, values = summary(diagram)
    assert kinds == ["pitchfork", "fold", "fold"] and diagram.bifurcations[0].subcritical
    assert_allclose(values, [KNOWN[f"pitchfork_{name}"], *[KNOWN[f"fold_{name}"]] * 2], rtol=0, atol=1e-8)
    left, right = (point.orbit.mean["phi"] for point in diagram.bifurcations[1:])
    assert left == pytest.approx(-float(right), abs=1e-9) and abs(left) > 0.3
    assert sorted(branch.symmetric for branch in diagram.branches) == [False, False, True]
    for branch in diagram.branches:
        away = np.abs(branch.values[:, None] - values).min(axis=1) > 1e-6
        expected = branch.values > values[0] if branch.symmetric else np.abs(branch.mean["phi"]) > abs(left)
        assert (branch.stable == expected)[away].all()


@pytest.mark.parametrize(("name", "bounds"), [("omega", (4, 8)), ("delta", (0.02, 0.3))])
def test_the_twistcar_diagram(name, bounds):
    diagram = tj.bifurcation_diagram(CAR, name, bounds)
    assert_twistcar_diagram(diagram, name)
    for branch in diagram.branches:  # mirror images included, each point is the orbit that it claims to be
        for i in range(5, len(branch.values), 13):
            orbit = tj.find_orbit(
                CAR.replace(**{name: branch.values[i]}), branch.states[i], tolerance=1e-6, throw=False
            )
            if abs(branch.spectral_radius[i] - 1) > 1e-4:
                found = [*branch.states[i], *(branch.mean[key][i] for key in orbit.mean), *branch.multipliers[i]]
                assert_allclose(found, [*orbit.state, *orbit.mean.values(), *orbit.multipliers], rtol=0, atol=1e-7)


@pytest.mark.parametrize(("points", "bounds"), [(2, (4, 8)), (7, (1, 30)), (150, (5.9, 7))])
def test_the_picture_does_not_depend_on_the_step(points, bounds):
    assert_twistcar_diagram(tj.bifurcation_diagram(CAR, "omega", bounds, points=points), "omega")


def test_a_pitchfork_is_found_from_its_side_branch():
    assert_twistcar_diagram(tj.bifurcation_diagram(CAR.replace(omega=5.4), "omega", (4, 8), [1.1, 0, 0]), "omega")


def test_a_start_on_the_pitchfork_itself():
    car = CAR.replace(omega=KNOWN["pitchfork_omega"])
    assert_twistcar_diagram(tj.bifurcation_diagram(car, "omega", (4, 8)), "omega")


def test_small_amplitude_has_a_supercritical_pitchfork_and_no_fold():
    car = CAR.replace(amplitude=0.1, eta=0.0118)
    (pitchfork,) = tj.bifurcation_diagram(car, "omega", (4, 9)).bifurcations
    assert pitchfork.kind == "pitchfork" and not pitchfork.subcritical
    assert pitchfork.value == pytest.approx(7.558020462, abs=1e-7)
    with pytest.raises(tj.SolveError, match="No bifurcation"):
        tj.find_bifurcation(car, "fold", "omega")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["pitchfork", "fold"])
def test_find_bifurcation_from_afar_with_derivatives(kind):
    def value(delta):
        return tj.find_bifurcation(CAR.replace(delta=delta), kind, "omega").value

    deltas = jnp.array([0.1] + [row["delta"] for row in REFERENCE["curves"]])
    values, slopes = mapped(jax.value_and_grad(value))(deltas)
    expected = [KNOWN[f"{kind}_omega"]] + [row[f"{kind}_omega"] for row in REFERENCE["curves"]]
    assert_allclose(values, expected, rtol=0, atol=2e-8)
    assert slopes[0] == pytest.approx(REFERENCE["derivatives"][f"{kind}_omega_by_delta"], rel=1e-5)
    assert slopes[3] == pytest.approx(float(central_difference(value, 0.14, 1e-3)), rel=1e-6)
    found = tj.find_bifurcation(CAR, kind, "omega")
    assert found.subcritical == (kind == "pitchfork") and found.error <= 1e-8
    assert found.orbit.spectral_radius == pytest.approx(1, abs=1e-7) and found.orbit.system.omega == found.value


@pytest.mark.parametrize(
    "car",
    [tj.Twistcar(0.2032, 0.7154, 0.0382, 0.035, 1.0, 21.8), tj.Twistcar(0.5601, 0.5672, 0.024, 0.011, 0.5292, 2.4)],
    ids=["far above", "weakly driven"],
)
def test_the_search_keeps_to_a_side_branch(car):
    *_, fold = tj.bifurcation_diagram(car, "omega", (4, 10), points=8).bifurcations
    found = tj.find_bifurcation(car, "fold", "omega", tolerance=1e-5)
    assert fold.kind == "fold" and found.value == pytest.approx(fold.value, abs=1e-7)


@pytest.mark.parametrize("guess", [[0.5, -0.4, 0.07], [-0.8, -0.2, -0.04]])
def test_a_guess_chooses_between_the_mirror_folds(guess):
    fold = tj.find_bifurcation(CAR.replace(omega=6.7), "fold", "omega", guess)
    assert fold.value == pytest.approx(KNOWN["fold_omega"], abs=1e-8) and fold.orbit.mean["phi"] * guess[0] > 0


def test_the_fold_curve_ends_where_the_pitchfork_changes_criticality():
    curves = {
        kind: tj.bifurcation_curve(tj.find_bifurcation(CAR, kind, "omega"), "delta", (0.02, 0.4))
        for kind in ("pitchfork", "fold")
    }
    (meeting,), (end,) = (curve.special_points for curve in curves.values())
    assert meeting.kind == end.kind == "degenerate_pitchfork" and meeting.values["delta"] == pytest.approx(
        0.3, abs=0.01
    )
    assert_allclose(list(meeting.values.values()), list(end.values.values()), atol=1e-5)  # two unrelated methods
    assert curves["fold"].ends == ("reached the end of the range", "met the pitchfork curve")
    deltas = curves["pitchfork"].values["delta"]
    away = np.abs(deltas - meeting.values["delta"]) > 1e-4
    assert (curves["pitchfork"].subcritical == (deltas < meeting.values["delta"]))[away].all()
    for kind, curve in curves.items():
        for row in REFERENCE["curves"]:
            omega = np.exp(
                np.interp(np.log(row["delta"]), np.log(curve.values["delta"]), np.log(curve.values["omega"]))
            )
            assert omega == pytest.approx(row[f"{kind}_omega"], rel=1e-3)
        outside = tj.bifurcation_curve(tj.find_bifurcation(CAR, kind, "omega"), "delta", (0.14, 0.2))
        assert_allclose(
            outside.values["omega"][[0, -1]], [row[f"{kind}_omega"] for row in REFERENCE["curves"][2:]], atol=1e-8
        )


def test_the_pendulum_doubles_its_period():
    pendulum = Pendulum(1.06)
    start = tj.simulate(pendulum, [-np.pi / 2, 0], 60).states[-1]
    diagram = tj.bifurcation_diagram(pendulum, "gamma", (1.055, 1.0824), start)
    kinds, values = summary(diagram)
    assert kinds == ["period_doubling"] * 3 and not any(point.subcritical for point in diagram.bifurcations)
    assert values[0] == pytest.approx(1.0663729, abs=1e-7)
    assert_allclose(values[1:], [1.0793, 1.0821], atol=1e-4)
    assert [branch.periods for branch in diagram.branches] == [1, 2, 4, 8]
    assert len(tj.bifurcation_diagram(pendulum, "gamma", (1.055, 1.0824), start, depth=1).branches) == 2

    doubled = tj.find_orbit(Pendulum(1.075), tj.simulate(Pendulum(1.075), start, 60).states[-1], 2)
    assert summary(tj.bifurcation_diagram(doubled.system, "gamma", (1.055, 1.0824), doubled))[1] == pytest.approx(
        values
    )
    assert tj.find_bifurcation(pendulum, "period_doubling", "gamma", start).value == pytest.approx(values[0], abs=1e-8)


def test_neimark_sacker():
    found = tj.find_bifurcation(FitzHugh(0.5), "neimark_sacker", "a", [0.95, -0.66])
    (seen,) = tj.bifurcation_diagram(FitzHugh(0.5), "a", (0.35, 0.6), [0.95, -0.66]).bifurcations
    assert seen.kind == "neimark_sacker" and seen.subcritical == found.subcritical
    assert_allclose([found.value, seen.value], 0.422945, atol=1e-6)


class Hopf(tj.ForcedSystem):
    """w′ = (p + 0.3i) w + cubic |w|² w + square w², for w = x + iy − sin t. Only `cubic` sets the criticality."""

    p: float
    cubic: float
    square: float = 1.0
    state_names = ("x", "y")
    period = 2 * np.pi

    def vector_field(self, t, state):
        w = state[0] + 1j * state[1] - jnp.sin(t)
        rate = (self.p + 0.3j) * w + self.cubic * (w * w.conj()) * w + self.square * w**2
        return jnp.array([rate.real + jnp.cos(t), rate.imag])


def test_a_neimark_sacker_curve_marks_its_change_of_criticality():
    (point,) = tj.bifurcation_diagram(Hopf(-0.05, 0.5), "p", (-0.1, 0.1)).bifurcations
    assert point.value == pytest.approx(0, abs=1e-9) and point.subcritical
    (special,) = tj.bifurcation_curve(point, "cubic", (-0.7, 1), points=8).special_points
    assert special.kind == "degenerate_neimark_sacker" and special.values["cubic"] == pytest.approx(0, abs=1e-4)


def test_mathieu_tongues():
    kinds, values = summary(tj.bifurcation_diagram(Mathieu(3.0), "a", (-1, 5)))
    assert kinds == ["branch_point", "period_doubling", "period_doubling", "branch_point", "branch_point"]
    assert_allclose(
        values, [mathieu_a(0, 1), mathieu_b(1, 1), mathieu_a(1, 1), mathieu_b(2, 1), mathieu_a(2, 1)], atol=1e-8
    )


@pytest.mark.parametrize(("damping", "bounds"), [(0.0, (1, 3)), (0.1, (1, 3)), (0.0, (1.859, 1.8592))])
def test_a_linear_system_s_side_branch_is_upright_with_no_folds_and_no_stable_part(damping, bounds):
    diagram = tj.bifurcation_diagram(Mathieu(3.0, damping=damping), "a", bounds)
    (point,), (_, side) = diagram.bifurcations, diagram.branches
    assert_allclose(side.values, point.value, atol=1e-8)
    assert_allclose(side.multipliers, [[1, np.exp(-2 * np.pi * damping)]] * len(side.values), atol=1e-4)
    assert side.ends[1] == "ran off toward infinity" and not side.stable.any()
    assert f"period_doubling at a = {point.value:.9g}" in str(diagram) and len(str(diagram).splitlines()) == 4


def test_the_period_can_be_the_parameter_and_a_long_step_does_not_skip_a_resonance():
    system = Duffing(damping=0.1, force=0.3, stiffness=1.0, omega=2.5)
    coarse, fine = (summary(tj.bifurcation_diagram(system, "omega", (0.8, 2.5), points=n)) for n in (2, 80))
    assert coarse[0] == fine[0] == ["fold", "fold"] and coarse[1] == pytest.approx(fine[1], abs=1e-8)


@pytest.mark.slow
def test_an_s_curve_its_cusp_and_a_fold_s_second_derivative():
    system, fold = Polynomial(c0=-1.0, c1=1.0, c3=-1.0), lambda c1: 2 * (c1 / 3) ** 1.5
    diagram = tj.bifurcation_diagram(system, "c0", (-1, 1), [-1.3], points=2)
    assert summary(diagram) == (["fold", "fold"], pytest.approx([-fold(1), fold(1)], abs=1e-9))
    curve = tj.bifurcation_curve(diagram.bifurcations[0], "c1", (-1, 2))
    assert_allclose(np.abs(curve.values["c0"]), fold(curve.values["c1"].clip(0)), atol=1e-8)
    (cusp,) = curve.special_points
    assert cusp.kind == "cusp" and list(cusp.values.values()) == pytest.approx([0, 0], abs=1e-8)
    assert_allclose(np.sort(curve.values["c0"][[0, -1]]), [-fold(2), fold(2)])
    found = lambda c1: tj.find_bifurcation(system.replace(c1=c1), "fold", "c0", [-1.3]).value
    assert jit(jax.hessian(found))(1.0) == pytest.approx(float(jax.hessian(fold)(1.0)), rel=1e-7)


def test_a_transcritical_crossing_is_followed_both_ways():
    system = Polynomial(c1=-0.5, c2=-1.0)
    diagram = tj.bifurcation_diagram(system, "c1", (-1, 1))
    assert summary(diagram) == (["branch_point"], pytest.approx([0], abs=1e-8))
    ends = sorted(
        (round(b.values[i], 6), round(b.states[i, 0], 6))
        for b in diagram.branches
        for i in (0, -1)
        if abs(b.values[i]) > 0.5
    )
    assert ends == [(-1, -1), (-1, 0), (1, 0), (1, 1)]
    point = tj.find_bifurcation(system, "branch_point", "c1")
    assert point.value == pytest.approx(0, abs=1e-8) and not point.subcritical
    assert_allclose(tj.bifurcation_curve(point, "c2", (-2, -0.5), points=4).values["c1"], 0, atol=1e-8)


@pytest.mark.parametrize("c3", [-1.0, 1.0])
def test_a_pitchfork_with_no_declared_mirror(c3):
    diagram = tj.bifurcation_diagram(Polynomial(c1=-0.5, c3=c3), "c1", (-1, 1))
    assert summary(diagram) == (["pitchfork"], pytest.approx([0], abs=1e-8)) and len(diagram.branches) == 3
    assert diagram.bifurcations[0].subcritical == (c3 > 0)
    from_the_side = tj.bifurcation_diagram(Polynomial(c1=-c3 / 2, c3=c3), "c1", (-1, 1), [0.7])
    assert summary(from_the_side) == (["pitchfork"], pytest.approx([0], abs=1e-8))


def test_a_near_miss_is_not_a_crossing():
    diagram = tj.bifurcation_diagram(Polynomial(c0=1e-5, c1=-0.5, c3=-1.0), "c1", (-1, 1), points=2)
    (branch,) = diagram.branches
    assert not diagram.bifurcations and branch.states[-1, 0] == pytest.approx(1, abs=1e-4)


class Ring(tj.ForcedSystem):
    """Its orbits lie on the circle x² + p² = 1, where x is the state at t = 0. Past `wall` the field is NaN."""

    p: float
    wall: float = 9.0
    state_names = ("x",)
    period = 2 * np.pi

    def vector_field(self, t, state):
        return jnp.cos(t) + 0.1 * (1 - self.p**2 - (state - jnp.sin(t)) ** 2) + 0 * jnp.sqrt(self.wall - self.p)


def test_a_closed_loop_is_followed_once_and_a_blocked_branch_is_kept():
    diagram = tj.bifurcation_diagram(Ring(0.0), "p", (-2, 2), [1.0])
    assert summary(diagram) == (["fold", "fold"], pytest.approx([-1, 1], abs=1e-9))
    (ring,) = diagram.branches
    turned = np.unwrap(np.arctan2(ring.values, ring.states[:, 0]))
    assert (
        ring.ends == ("closed on itself",) * 2
        and turned[-1] == pytest.approx(2 * np.pi)
        and (np.diff(turned) > 0).all()
    )

    (arc,) = tj.bifurcation_diagram(Ring(0.0, wall=0.5), "p", (-2, 2), [1.0]).branches
    assert all("could not go on" in end for end in arc.ends) and arc.values[[0, -1]] == pytest.approx(0.5, abs=1e-5)


class Twins(tj.ForcedSystem):
    """Two equal uncoupled oscillators, whose multipliers cross together."""

    p: float
    state_names = ("x", "y")
    period = 1.0

    def vector_field(self, t, state):
        return self.p * state - state**3


def test_two_multipliers_that_cross_together():
    diagram = tj.bifurcation_diagram(Twins(-0.3), "p", (-1, 1))
    assert summary(diagram) == (["branch_point"], pytest.approx([0], abs=1e-8))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: tj.bifurcation_diagram(CAR, "omga", (4, 8)), ValueError, "did you mean 'omega'"),
        (lambda: tj.bifurcation_diagram(CAR, "omega", (8, 8)), ValueError, "empty"),
        (lambda: tj.bifurcation_diagram(CAR, "omega", (-1, 8)), ValueError, "omega must be positive"),
        (lambda: tj.bifurcation_diagram(Linear(2), "bias", (0, 1)), ValueError, "mirror"),
        (lambda: tj.bifurcation_diagram(CAR.replace(amplitude=0), "omega", (4, 8)), tj.SolveError, "not isolated"),
        (lambda: tj.find_bifurcation(CAR, "hopf", "omega"), ValueError, "no kind"),
        (lambda: tj.find_bifurcation(CAR, "period_doubling", "omega"), tj.SolveError, "No bifurcation"),
        (
            lambda: tj.bifurcation_curve(tj.find_bifurcation(CAR, "fold", "omega"), "omega", (4, 8)),
            ValueError,
            "second",
        ),
    ],
)
def test_a_bad_request_is_a_clear_error(call, error, message):
    with pytest.raises(error, match=message):
        call()
