"""The explorer's cards agree with its verdict, and its messages speak of the vehicle."""

import base64
import json
import queue

import numpy as np
import pytest

import twistjax as tj
from tests.explorer.test_page import settle
from tests.families import not_in_the_sample
from tests.systems import Duffing
from twistjax._attractors.identity import is_same_orbit
from twistjax._attractors.motions import periodic_motion
from twistjax._explorer.atlas import atlases
from twistjax._explorer.branches import branches, is_drawn, stable_orbits
from twistjax._explorer.knobs import knobs_of
from twistjax._explorer.push import pushes
from twistjax._explorer.scene import scene
from twistjax._explorer.search import Wish, best
from twistjax._explorer.verdict import verdicts
from twistjax._explorer.views.map import _values
from twistjax._explorer.views.page import Page
from twistjax._orbits.round_off import signal_sizes, without_round_off

RollingSnake = tj.vehicles.RollingSnake


@pytest.mark.slow
@pytest.mark.parametrize("frequency", [1.35, 1.5])
def test_the_film_from_rest_ends_on_the_side_to_which_a_long_run_circles(frequency):
    vehicle = tj.Vehicle(angular_frequency=frequency)
    *_, verdict = verdicts(vehicle)
    (from_rest,) = (gait for gait in verdict.gaits if gait.name == "from rest")
    ending = json.loads(scene(vehicle, from_rest).film)["then"]
    frames = np.frombuffer(base64.b64decode(ending["frames"]), "<f4").reshape(33, -1)
    end = tj.simulate(vehicle, vehicle.rest(), 30_000, samples_per_period=1).states[-1]
    assert verdict.word == "circling" and ending["repeats"]
    assert frames[-1, 2] == pytest.approx(float(tj.path(tj.simulate(vehicle, end, 1)).theta[-1]), rel=1e-3)


@pytest.mark.slow
def test_the_diagram_knows_which_of_the_verdict_s_motions_it_lacks():
    system = Duffing(stiffness=1.0, damping=0.1, omega=1.4)
    *_, verdict = verdicts(system)
    orbits, knob = stable_orbits(system, verdict.gaits), knobs_of(system)["omega"]
    with_both_folds, with_neither = branches(system, knob), branches(system, knob._replace(low=1.39, high=1.41))
    assert [is_drawn(with_both_folds, 1.4, orbit) for orbit in orbits.values()] == [True, True]
    assert [is_drawn(with_neither, 1.4, orbit) for orbit in orbits.values()] == [True, False]


@pytest.mark.slow
def test_gaits_that_differ_by_whole_turns_are_one():
    vehicle = tj.vehicles.TorqueTwistcar(steering_stiffness=0.0)
    orbit = tj.find_orbit(vehicle)
    turned = [tj.find_orbit(vehicle, orbit.state + np.array([2 * np.pi * turns, 0, 0])) for turns in (1, -2)]
    assert all(is_same_orbit(orbit, each) for each in turned)
    assert [periodic_motion(each).kind for each in turned] == ["straight", "straight"]


def test_a_mean_that_the_mirror_makes_zero_is_drawn_as_zero_and_a_small_one_is_not():
    vehicle = tj.Vehicle()
    knobs = knobs_of(vehicle)
    atlas = next(atlases(vehicle, knobs["angular_frequency"], knobs["rotor_position"]))
    for key in ("mean_phi", "mean_torque", "mean_front_lateral_force"):
        assert not np.nan_to_num(_values(vehicle, atlas, key)).any()
    assert np.array_equal(_values(vehicle, atlas, "mean_v"), atlas.cells.mean_v, equal_nan=True)
    tiny = RollingSnake(link_mass=5e-19, link_inertia=2e-21, resistance=5e-19)
    torque = np.asarray(tj.simulate(tiny, [], 1).outputs["torque_a1"])
    assert 0 < abs(without_round_off(torque, signal_sizes(tiny, [])["torque_a1"], 1e-11)).max() < 1e-17


def test_a_stroke_that_goes_nowhere_has_a_speed_of_zero():
    swimmer = tj.vehicles.PurcellSwimmer(rear_driven=True, lag=0.0)  # by the scallop theorem
    verdict = next(verdicts(swimmer))
    assert verdict.speed == "0 m/s" and "getting nowhere" in verdict.lines[0]


@pytest.mark.parametrize("seed", range(8))
def test_the_snake_is_warned_of_its_singular_posture_as_its_closed_form_says(seed):
    rng = np.random.default_rng(seed)
    offset, lag = rng.uniform(0.4, 0.8), rng.uniform(1.2, 2.0)
    snake = RollingSnake(rear_offset=offset, front_offset=-offset, lag=lag)
    critical = offset / np.sin(lag / 2)  # the amplitude at which the two joints' angles first meet
    assert not next(verdicts(snake.replace(amplitude=0.7 * critical))).warning
    assert "To keep clear of it, lower amplitude" in next(verdicts(snake.replace(amplitude=0.995 * critical))).warning
    with pytest.raises(tj.SolveError, match="into a singular posture.*would jam.*lower amplitude"):
        next(verdicts(snake.replace(amplitude=1.15 * critical)))


@pytest.mark.parametrize(
    ("vehicle", "words"),
    [
        (RollingSnake(amplitude=0.0), "Nothing drives the vehicle, so it has no gait. Raise amplitude above 0."),
        (RollingSnake(amplitude=1.3), "To keep clear of it, lower amplitude"),
        pytest.param(tj.vehicles.ChaplyginSleigh(amplitude=0.0), "Raise amplitude above 0.", marks=pytest.mark.slow),
        pytest.param(
            tj.vehicles.Snakeboard(steering_amplitude=1.6),
            "lower steering amplitude",
            marks=[pytest.mark.slow, not_in_the_sample],
        ),
    ],
)
def test_a_failed_vehicle_is_told_which_slider_to_move_and_no_card_shows_a_result(vehicle, words):
    posted = queue.Queue()
    page = Page(vehicle, posted.put)
    page.refresh()
    text = settle(page, posted)
    assert words in text and "Newton" not in text and "multiplier" not in text and "rank" not in text
    assert not any(card._body.visible for card in (page._motion, *page._cards))


@pytest.mark.slow
def test_the_sleigh_s_least_energy_asks_for_a_least_speed_and_meets_it_within_tolerances():
    sleigh, bounds = tj.vehicles.ChaplyginSleigh(), {"amplitude": (0.0, 4.0)}
    values, remarks = best(sleigh, Wish("energy", bounds, {}, False))
    speeds = [float(tj.find_orbit(each).mean["v"]) for each in (sleigh, sleigh.replace(**values))]
    assert speeds[1] == pytest.approx(speeds[0] / 10) and "Enter a least speed" in remarks[0]
    values, remarks = best(sleigh, Wish("energy", bounds, {"min_speed": 0.2}, False, {"amplitude": 0.05}))
    slowest = tj.find_orbit(sleigh.replace(amplitude=values["amplitude"] - 0.05))
    assert float(slowest.mean["v"]) == pytest.approx(0.2, abs=1e-6) and "for all the tolerances" in remarks[-1]


@pytest.mark.slow
def test_a_push_is_told_in_the_vehicle_s_words():
    lines = pushes(tj.Vehicle(angular_frequency=1.6), "phi", 0.0)
    assert all(" rad is enough. It then ends up circling, at " in line for line in lines)
    vehicle, size = tj.Vehicle(angular_frequency=1.6), float(lines[0].split(" by ")[1].split()[0])
    starts = [tj.find_orbit(vehicle).state + np.array([factor * size, 0, 0]) for factor in (0.98, 1.02)]
    ends = [tj.simulate(vehicle, start, 30_000, samples_per_period=1).states[-1] - starts[0] for start in starts]
    assert abs(ends[0][0] + 0.98 * size) < 1e-3 < abs(ends[1][0] + 0.98 * size)
