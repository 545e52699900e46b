"""What the explorer computes, and its page with no browser."""

import base64
import html
import importlib.util
import json
import queue
import re
import threading

import numpy as np
import panel as pn
import pytest
from numpy.testing import assert_allclose

import twistjax as tj
from tests.commands import refuse
from tests.oracles import REFERENCE, scipy_track
from tests.systems import Duffing, Linear, linear_state
from twistjax._explorer.atlas import atlases
from twistjax._explorer.jobs import JobRunner
from twistjax._explorer.knobs import knobs_of
from twistjax._explorer.scene import scene
from twistjax._explorer.search import Wish, best
from twistjax._explorer.verdict import verdicts
from twistjax._explorer.views.page import Page
from twistjax._explorer.views.parts import Card
from twistjax._explorer.views.request import RequestCard


def words(view):
    texts = (re.sub("<.*?>", " ", pane.object) for pane in view.select(pn.pane.HTML))
    return " ".join(html.unescape(" ".join(texts)).split())


def settle(page, posted):
    """Be the page's thread until it waits for nothing."""
    while not posted.empty() or "Waiting" in words(page.view):
        posted.get(timeout=300)()
    return words(page.view)


def test_the_page_of_any_system_comes_first_and_has_what_applies():
    posted = queue.Queue()
    page = Page(Linear(2.0), posted.put)
    page.refresh()
    assert "Waiting for the orbit" in words(page.view) and not page.view.select(pn.widgets.FileDownload)
    text = settle(page, posted)
    assert f"stable, with a leading multiplier of {np.exp(-np.pi):.6g}." in text and "No push led to" in text
    assert tj.Status.BROKEN_SYMMETRY.message in text  # in the map over the bias

    slider = page.view.select(pn.widgets.FloatSlider)[0]
    assert slider.label == "p"
    slider.value = 3.0
    posted.get()()
    assert "Waiting for the orbit" in words(page.view) and "leading multiplier of" not in words(page.view)
    settle(page, posted)
    curve = page.view.select(pn.pane.Bokeh)[0].object.renderers[0].data_source.data
    assert_allclose(curve["y"], linear_state(3.0) @ np.array([np.cos(curve["t"]), np.sin(curve["t"])]), atol=1e-8)
    page.close()


def test_a_result_that_is_on_its_way_is_not_shown_after_the_next_job_has_begun():
    posted, shown, began, ended = queue.Queue(), [], threading.Event(), threading.Event()

    def endless():
        try:
            yield "old"
            began.set()
            while True:
                tj.poincare_map(Linear(2.0), [0.0, 0.0])
        finally:
            ended.set()

    runner = JobRunner(posted.put)
    runner.start(endless, shown.append, shown.append)
    assert began.wait(60)
    runner.start(lambda: ["new"], shown.append, shown.append)
    for _ in range(2):
        posted.get(timeout=60)()
    assert shown == ["new"] and ended.wait(300)
    runner.start(lambda: {}["key"], shown.append, shown.append)
    posted.get(timeout=60)()
    assert shown == ["new", "KeyError: 'key'"]


def test_each_gait_of_a_bistable_car_is_filmed_as_scipy_has_it():
    vehicle = tj.Vehicle(angular_frequency=1.6)
    *early, verdict = verdicts(vehicle)
    assert [each.word for each in (*early, verdict)] == ["", "bistable", "bistable"]
    turns = {}
    for gait in verdict.gaits:
        film = json.loads(scene(vehicle, gait).film)
        width = 3 + 2 * sum(points for *_, points in film["parts"])
        frames = np.frombuffer(base64.b64decode(film["frames"]), "<f4").reshape(-1, width)
        t = np.linspace(0, film["periods"] * film["period"], len(frames))[:33]
        track = scipy_track(vehicle, t, [*gait.start, 0, 0, 0])
        assert_allclose(
            frames[:33, :3].T, [track["x"] / film["size"], track["y"] / film["size"], track["theta"]], atol=1e-6
        )
        turns[gait.name] = frames[-1, 2]
    assert turns["circling left"] == pytest.approx(-turns["circling right"]) and turns["circling left"] > 1e-3
    assert abs(turns["straight"]) < 1e-7
    assert_allclose(verdict.gaits[-1].start, vehicle.rest())


def test_the_dimensionless_car_has_no_units_and_its_map_has_the_known_zone():
    car = tj.Twistcar(omega=5.4)
    *_, verdict = verdicts(car)
    assert (verdict.word, verdict.speed) == ("circling", "0.001854 from rest") and " m" not in re.sub(
        r" m\w", "", " ".join(verdict.lines)
    )
    assert not json.loads(scene(car, verdict.gaits[0]).film)["si"]
    knobs = knobs_of(car)
    *_, atlas = atlases(car, knobs["delta"], knobs["omega"])  # the other way round from that of `analyze`
    assert np.nanmedian(atlas.counts[atlas.bistable]) == 3  # straight, and circling each way
    omegas = atlas.cells.omega.values
    for known in REFERENCE["curves"][2:4]:
        zone = omegas[atlas.bistable[:, abs(atlas.cells.delta.values - known["delta"]).argmin()]]
        assert_allclose(zone[[0, -1]], [known["pitchfork_omega"], known["fold_omega"]], atol=1.5 * np.diff(omegas)[0])


@pytest.mark.slow
def test_another_system_s_coexisting_orbits_and_best_design():
    system = Duffing(stiffness=1.0, damping=0.1, omega=1.4)
    *_, verdict = verdicts(system)
    stable = sorted(tuple(orbit.state) for orbit in tj.coexisting_orbits(system) if orbit.stable)
    assert verdict.word == "bistable"
    assert_allclose(sorted(tuple(gait.start) for gait in verdict.gaits), stable, atol=1e-7)
    values, remarks = best(Linear(2.0), Wish("most square", {"p": (0.5, 3)}, {"x": 0.8}, False))
    assert values["p"] == pytest.approx(1.75, abs=1e-6) and "peak x" in remarks[0]  # the peak is 1/|p − 1 + i|


@pytest.mark.slow
@pytest.mark.parametrize("name", tj.vehicles.__all__)
def test_each_ready_model_has_a_page_with_its_file(name, tmp_path):
    vehicle = getattr(tj.vehicles, name)()
    page = Page(vehicle, queue.Queue().put)
    assert all(knob.low <= knob.value <= knob.high and "[" in knob.title for knob in page.controls.knobs.values())
    (download,) = page.view.select(pn.widgets.FileDownload)
    assert b"\nmodel = " in download.callback().read()
    verdict = next(verdicts(vehicle))
    assert verdict.lines[0].startswith("Its own gait is") and not verdict.warning


def test_a_value_beyond_a_slider_moves_its_range():
    page = Page(tj.Vehicle(), queue.Queue().put)
    page.controls._changed = lambda: None
    page.controls.set({"angular_frequency": 60.0, "overtones.sin3": 0.05})
    assert page.controls.knobs["angular_frequency"][2:5] == (60, 30, 120) and page.controls.system.overtones == {
        "sin3": 0.05
    }
    page.controls.set({"rotor_mass": 1e308})
    assert "rotor_mass stays at 40" in words(page.view)


def test_an_answer_goes_when_any_part_of_its_form_changes():
    posted = queue.Queue()
    page = Page(tj.Vehicle(), posted.put)
    kinds = pn.widgets.Select, pn.widgets.MultiChoice, pn.widgets.TextInput, pn.widgets.Checkbox
    others = {"Select": lambda menu: menu.values[1], "MultiChoice": lambda menu: menu.values[-1:]}
    others |= {"TextInput": lambda _: "1", "Checkbox": lambda box: not box.value}
    cards = [card for card in page._cards if isinstance(card, RequestCard)]
    form = [(card, widget) for card in cards for widget in card.view.select(lambda part: type(part) in kinds)]
    assert len(form) > 10
    for card, widget in form:
        card.up_to_date(notes=["An answer."])
        widget.value = others[type(widget).__name__](widget)
        while not posted.empty():
            posted.get()()
        assert "An answer." not in words(card.view), widget.label


def test_the_page_names_the_vehicle_and_gives_values_their_units():
    page = Page(tj.vehicles.RollingSnake(), queue.Queue().put)
    page.controls._changed = lambda: None
    page._cards[-1]._show(({"amplitude": 0.3}, []))
    assert page.title == "Rolling snake" and "amplitude = 0.3 rad." in words(page.view)


def test_a_vehicle_that_tips_over_says_so_in_the_banner():
    *_, verdict = verdicts(tj.Vehicle(rotor_position=0.5))
    assert "tips over" in verdict.warning and "tips over" not in " ".join(verdict.lines)


def test_a_card_that_failed_tries_the_same_job_again():
    posted = queue.Queue()
    card = Card("A card", posted.put, [])
    for job, text in [(lambda: [float("x")], "could not convert"), (lambda: [1], "A card")]:
        card.compute("key", "it", job, lambda _: card.up_to_date())
        posted.get(timeout=60)()
        assert text in words(card.view)
    assert words(card.view) == "A card"


def test_explore_gives_a_view_or_says_what_to_install(monkeypatch):
    explorer = tj.explore(Linear(2.0))
    assert isinstance(explorer, pn.viewable.Viewer) and explorer.system.p == 2
    with pytest.raises(TypeError, match="an instance of a ForcedSystem"):
        tj.explore(tj.Vehicle)
    refuse("--port must be", "explore", "--port", 70000)
    found = importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None if name == "panel" else found(name))
    assert refuse('pip install ".[explore]"', "explore").count("\n") == 1
    with pytest.raises(ImportError, match="explore"):
        tj.explore(Linear(2.0))
