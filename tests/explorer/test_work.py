"""The explorer keeps the user's work: in the address, in its history, and from a file."""

import queue

import numpy as np
import pytest

import twistjax as tj
from tests.systems import Linear
from twistjax._core.parameters import scalar_parameters
from twistjax._explorer.address import address_of, differences, system_at, system_in_file
from twistjax._explorer.knobs import knobs_of
from twistjax._explorer.names import titled, tooltip
from twistjax._explorer.signals import signal_groups
from twistjax._explorer.views.page import Page
from twistjax._explorer.views.workbench import Workbench
from twistjax._files.vehicles import vehicle_text
from twistjax._models.catalogue import MODELS

VEHICLES = [
    *(kind() for kind in MODELS.values()),
    tj.vehicles.Snake(links=3),
    tj.vehicles.PurcellSwimmer(rear_driven=True),
    tj.Vehicle(overtones={"sin5": 0.01}, steering_stiffness=0.1),
]


@pytest.mark.parametrize("vehicle", VEHICLES, ids=lambda vehicle: type(vehicle).__name__)
def test_any_explorer_opens_the_address_and_the_file_of_a_library_vehicle_exactly(vehicle):
    factors = np.random.default_rng(0).uniform(0.9, 1.1, 100)
    values = {name: float(value * factors[i]) for i, (name, value) in enumerate(scalar_parameters(vehicle).items())}
    vehicle = vehicle.replace(**values)
    text = vehicle_text(vehicle)
    assert vehicle_text(system_at(address_of(vehicle), Linear(2.0))) == text
    assert vehicle_text(system_in_file("car.toml", text.encode("utf-16"), tj.Vehicle())) == text


@pytest.mark.parametrize("vehicle", VEHICLES[: len(MODELS)], ids=list(MODELS))
def test_each_control_and_curve_has_a_plain_name_with_its_unit_and_a_tooltip(vehicle):
    for name in [*knobs_of(vehicle), *(name for group in signal_groups(vehicle).values() for name in group)]:
        title = titled(vehicle, name)
        assert title.endswith("]") != (name == "restitution") and "_" not in title and len(title.partition(" [")[0]) > 2
        assert len(tooltip(vehicle, name).split(". In files")[0]) > len(title.partition(" [")[0])


def test_an_address_sets_the_sliders_of_another_system_and_never_names_code():
    served = Linear(2.0)
    assert differences(system_at(address_of(Linear(2.5)), served), served) == {"p": 2.5}
    assert differences(tj.vehicles.Snake(links=3), tj.vehicles.Snake(links=4)) is None
    for address in ("model=os.py:system", "p=x", "q=1", "model=twistcar&body_length=-1", "model=snake&links=1e9"):
        with pytest.raises(ValueError):
            system_at(address, served)


def test_an_address_keeps_the_settings_of_a_class_of_one_s_own():
    class Mine(tj.vehicles.Snake):
        pass

    opened = Mine(links=6, amplitude=0.3)
    assert vehicle_text(system_at(address_of(opened), Mine())) == vehicle_text(opened)
    assert differences(opened, Mine()) is None


def test_undo_retraces_each_step_also_across_vehicles(monkeypatch):
    monkeypatch.setattr(Page, "refresh", lambda page: None)
    bench = Workbench(tj.Vehicle(), queue.Queue().put)
    state = lambda: address_of(bench.page.controls.system)
    steps = [
        lambda: bench.page.controls.set({"amplitude": 1e6}),
        lambda: bench.page.controls.set({"rotor_position": 0.1, "overtones.sin3": 0.05}),
        bench.reset,
        lambda: bench._open(tj.vehicles.Snakeboard(), ""),
        lambda: bench.page.controls.set({"mass": 7.0}),
    ]
    seen = []
    for step in steps:
        seen.append(state())
        step()
    assert seen[3] == seen[0] and len(set(seen)) == 4
    for earlier in reversed(seen):
        bench.undo()
        assert state() == earlier
    assert bench.page.controls.knobs == knobs_of(tj.Vehicle())
