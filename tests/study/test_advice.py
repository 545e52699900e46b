"""What `analyze` says of a vehicle's real motion, of the designs that it offers, and of its own limits."""

import functools

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import twistjax as tj
from tests.oracles import REFERENCE, scipy_run, vehicle_equations
from twistjax._models.applicability import GRAVITY, applicability

VEHICLES = {
    "stalled": {"rotor_position": 0.0},
    "circling": {"angular_frequency": 1.25},
    "bistable": {"angular_frequency": 1.6},
    "fast": {"angular_frequency": 229 / 4},
}


@functools.cache
def analysis(name):
    return tj.analyze(tj.Vehicle(**VEHICLES[name]))


def by_scipy(vehicle, steering=0.0, periods=800):
    return scipy_run(vehicle, vehicle_equations(vehicle)[1] + [steering, 0, 0], periods)[1:]


def bistable_cells(result):
    chart, _ = result._findings.section.figures.args
    return chart.bistable


def drawn_map(name):
    """The axes, after checking that each name lies wholly within its region."""
    findings = analysis(name)._findings
    draw, _ = findings.section.figures()["speed_map"]
    figure = draw(findings)
    FigureCanvasAgg(figure).draw()
    ax, charted = figure.axes[0], bistable_cells(analysis(name))
    cells = analysis(name).sweep.sel(delta=charted.delta, omega=charted.omega)
    stable, bistable = cells.stable.values, charted.values
    masks = {"straight": stable & ~bistable, "bistable": bistable, "circling": ~stable}
    assert {"straight", "circling"} <= {text.get_text().split()[0] for text in ax.texts}
    for text in ax.texts:
        angle, centre = text.get_rotation(), ax.transAxes.transform(text.get_position())
        text.set_rotation(0)
        width, height = text.get_window_extent().size / 2
        for corner in np.array([width + 1j * height, width - 1j * height]) * np.exp(1j * np.radians(angle)):
            for side in (-0.9, 0.9):
                place = ax.transData.inverted().transform(centre + side * np.array([corner.real, corner.imag]))
                i, j = abs(cells.delta.values - place[0]).argmin(), abs(cells.omega.values - place[1]).argmin()
                assert masks[text.get_text().split()[0]][i, j]
    return ax


@pytest.mark.slow
def test_a_vehicle_that_circles_gets_its_speed_its_radius_and_a_design_that_is_not_bistable():
    found, vehicle = analysis("circling").summary, tj.Vehicle(**VEHICLES["circling"])
    rest, (phi, speed, turn) = found["from_rest"], by_scipy(vehicle)
    assert rest["motion"] == "circling"
    assert [rest["mean_steering_angle"], rest["mean_speed"]] == pytest.approx([phi, speed], rel=1e-4)
    # The heading wags, so the advance is not quite the mean speed times the period.
    assert rest["turning_radius"] == pytest.approx(speed * vehicle.period / abs(turn), rel=0.1)
    text = analysis("circling").verdict
    assert f"circling, at {rest['mean_speed']:.4g} m/s with a turning radius of {rest['turning_radius']:.4g} m" in text
    assert "%)" not in text and "bistable there" in text and "best position that is not bistable" in text

    assert (found["best_stable_regime"], found["recommended_regime"]) == ("bistable", "straight")
    edge = tj.find_bifurcation(vehicle.reduced().replace(delta=0.18, omega=5 * 0.995), "fold", "delta")
    assert found["recommended_delta"] == pytest.approx(float(edge.value), rel=2e-3)
    at = lambda key: vehicle.replace(rotor_position=found[f"{key}_rotor_position"])
    assert by_scipy(at("best_stable"), 1.5)[0] > 0.3
    assert by_scipy(at("recommended"), 1.5, 1500)[:2] == pytest.approx([0, found["recommended_mean_speed"]], abs=1e-6)


def test_a_bistable_vehicle_runs_straight_from_rest_and_circles_after_a_push():
    result, vehicle = analysis("bistable"), tj.Vehicle(**VEHICLES["bistable"])
    found = result.summary
    assert found["regime"] == "bistable" and found["from_rest"]["motion"] == "straight"
    assert found["from_rest"]["mean_speed"] == pytest.approx(by_scipy(vehicle, periods=400)[1], rel=1e-6)
    (other,) = found["other_motions"]
    assert other["motion"] == "circling" and abs(other["mean_steering_angle"]) == pytest.approx(0.8946, abs=1e-4)
    assert "From rest it ends up running straight" in result.verdict and "After a push" in result.verdict
    assert found["straight_above_angular_frequency"] == pytest.approx(REFERENCE["bifurcations"]["fold_omega"] / 4)
    assert result._findings.behaviour.start_up.states[0] == pytest.approx(4 * vehicle_equations(vehicle)[1])


@pytest.mark.slow
def test_a_rotor_on_the_axle_stalls_the_vehicle_and_leaves_the_map_true():
    result = analysis("stalled")
    found, (phi, speed, _) = result.summary, by_scipy(tj.Vehicle(rotor_position=0))
    assert found["from_rest"]["motion"] == "stalled" and abs(abs(phi) - np.pi / 2) < 0.01 and abs(speed) < 1e-7
    assert found["regime"] == "stalled"
    assert result.verdict.startswith("The vehicle stalls.") and "circl" not in result.verdict
    assert "%" not in result.verdict and found["best_stable_gain"] is None and "point of tipping" in result.verdict

    known = REFERENCE["bifurcations"]
    assert found["fold"] is None and [curve.kind for curve in result.curves] == ["pitchfork", "fold"]
    column = bistable_cells(result).sel(delta=0.1, method="nearest")
    zone = column.omega.values[column.values][[0, -1]]
    assert zone == pytest.approx([known["pitchfork_omega"], known["fold_omega"]], abs=0.06)
    assert "bistable" in {text.get_text() for text in drawn_map("stalled").texts}


def test_at_a_high_frequency_the_axes_still_show_the_boundaries_and_skidding_is_named():
    result, ax = analysis("fast"), drawn_map("fast")
    heights = (ax.transData + ax.transAxes.inverted()).transform([(0.1, 6.04), (0.1, 229)])[:, 1]
    assert heights[0] > 0.1 and heights[1] < 0.95 and bistable_cells(result).any()
    found = result.summary
    static = 40 * GRAVITY * (1 - 0.06 / 0.4)
    assert found["applicability"]["rear_friction"] == pytest.approx(found["peak_rear_lateral_force"] / static, rel=0.01)
    assert "This vehicle skids unless its rear axle" in result.verdict and "m, the vehicle skids" in result.verdict


@pytest.mark.slow
def test_a_fast_vehicle_that_tips_over_is_said_to_and_an_upright_one_is_recommended():
    result = tj.analyze(tj.Vehicle(steering_length=0.5, angular_frequency=0.3))  # the front wheel is 0.1 m ahead
    found = result.summary
    assert found["best_stable_rotor_position"] > 0.1 and "m, the vehicle tips over" in result.verdict
    assert 0.08 < found["recommended_rotor_position"] < 0.1 and not found["recommended_applicability"]["tips_over"]
    assert "does not tip over" in result.verdict and not found["applicability"]["tips_over"]
    assert found["smallest_push"] is None and any("recovers too slowly" in note for note in found["notes"])


def needs(vehicle):
    return applicability(vehicle, [tj.path(tj.symmetric_orbit(vehicle))])


def test_the_wheels_loads_are_those_of_statics():
    vehicle = tj.Vehicle(body_mass=5.0, steering_mass=3.0, steering_inertia=0.01, amplitude=1.5)
    route, loads = tj.path(tj.symmetric_orbit(vehicle)), []
    for phi in np.asarray(route.states[:, 0]):
        behind = lambda distance, phi=phi: np.array([1, 0.6 - distance * np.cos(phi), -distance * np.sin(phi)])
        wheels = np.transpose([[1, 0, 0.2], [1, 0, -0.2], behind(0.2)])
        loads.append(np.linalg.solve(wheels, GRAVITY * (45 * np.array([1, 0.06, 0]) + 3 * behind(0.1))))
    left, right, front = np.transpose(loads)
    forces = {axle: abs(np.asarray(route.outputs[f"{axle}_lateral_force"])) for axle in ("rear", "front")}
    expected = (forces["rear"] / (left + right)).max(), (forces["front"] / front).max(), np.min(loads) / 48 / GRAVITY
    assert needs(vehicle)[:3] == pytest.approx(expected, rel=1e-9) and not needs(vehicle).warnings("It")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"rotor_position": 0.41}, ["tips over"]),
        ({"steering_length": 0.7}, ["tips over"]),  # the front wheel is behind the rear axle
        ({"rotor_position": 0.35, "half_track": 0.01, "amplitude": 3, "rotor_inertia": 1}, ["tips over"]),  # sideways
        ({"rotor_position": 0.7}, ["tips over", "rotor off the body"]),
        ({"rotor_position": 0.3}, []),
    ],
)
def test_a_vehicle_that_cannot_stand_is_named(changes, words):
    texts = needs(tj.Vehicle(**changes)).warnings("It")
    assert len(texts) == len(words) and all(word in text for word, text in zip(words, texts, strict=True))
