"""What a saved file says of its system and its units, and how that survives changes to the classes."""

import dataclasses
import json
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest
import xarray as xr

import twistjax as tj
from twistjax._files.layout import KINDS
from twistjax._schema import systems
from twistjax._schema.results import RESULTS

FIXTURES = Path(__file__).parent.parent / "format_1"


@pytest.mark.slow
def test_a_new_process_loads_format_1_with_working_equations(tmp_path):
    loaded = tj.Vehicle(body_mass=5)._dimensionless()
    tj.save(dataclasses.replace(tj.load(FIXTURES / "orbit.nc"), system=loaded), tmp_path / "loaded.nc")
    script = """
import json, sys, twistjax as tj
found = {}
for file in sys.argv[1:]:
    result = tj.load(file)
    result = result[0] if isinstance(result, list) else result
    system = getattr(result, "orbit", result).system
    found[file] = type(system).__name__, system.vector_field(0.3, tj.load(sys.argv[1]).state).tolist()
print(json.dumps(found))
"""
    files = [file for file in FIXTURES.glob("*.nc") if file.stem not in ("sweep", "sensitivities")]
    files = [FIXTURES / "orbit.nc", *files, tmp_path / "loaded.nc"]
    found = json.loads(subprocess.run([sys.executable, "-c", script, *files], capture_output=True, check=True).stdout)
    assert {name for name, _ in found.values()} == {"Twistcar", "Vehicle", "LoadedTwistcar"}
    state = tj.load(files[0]).state
    for file, system in ((files[0], tj.Twistcar()), (FIXTURES / "path.nc", tj.Vehicle()), (files[-1], loaded)):
        assert found[str(file)][1] == pytest.approx(system.vector_field(0.3, state).tolist(), rel=1e-12)


def test_a_field_can_be_added_to_vehicle(monkeypatch):
    class Later(tj.Vehicle):
        steering_stiffness: float = 0.0
        overtones: dict = eqx.field(default_factory=dict)

    monkeypatch.setitem(systems.BUILT_IN, "Vehicle", Later)
    assert eqx.tree_equal(tj.load(FIXTURES / "path.nc").system, Later())


def test_a_subclass_gets_the_defaults_of_built_in_fields_and_never_of_its_own():
    class Sprung(tj.Vehicle):
        spring: float = 0.5

    def without(name, **others):
        description = systems.describe(Sprung(spring=0.1, body_mass=2))
        description["parameters"] |= others
        description["parameters"].pop(name, None)
        return systems.rebuild(description)

    assert eqx.tree_equal(without("body_mass"), Sprung(spring=0.1))
    for stand_in in (without("spring"), without(None, unknown=1.0)):
        assert stand_in.body_mass == 2
        with pytest.raises(ValueError, match="Define or import Sprung, with the fields body_length"):
            tj.poincare_map(stand_in, [0, 0, 0])


def test_the_schema_lists_every_field_of_every_result():
    stored = lambda kind: {field.name.replace("_record", "method") for field in dataclasses.fields(kind)}
    assert {name: stored(kind) for name, kind in KINDS.items()} == {name: set(each) for name, each in RESULTS.items()}


def test_variables_carry_their_units(tmp_path):
    def attributes(result):
        tj.save(result, tmp_path / "a.nc")
        return {name: variable.attrs for name, variable in xr.load_dataset(tmp_path / "a.nc").variables.items()}

    route = attributes(tj.load(FIXTURES / "path.nc"))
    expected = {"t": "s", "x": "m", "outputs.torque": "N m", "peak.sigma": "rad/s", "energy_per_metre": "J/m"}
    assert {name: route[name]["units"] for name in expected} == expected and not route["status"]
    assert route["states"] == {"component_units": "rad, rad/s, m/s"}
    diagram = attributes(tj.load(FIXTURES / "diagram.nc"))
    names = "branches.0.values", "branches.0.mean.phi", "bifurcations.0.value"
    assert [diagram[name]["units"] for name in names] == ["1", "rad", "1"]
    cells = attributes(tj.sweep(tj.Vehicle(), {"rotor_inertia": np.array([0.2])}))
    assert [cells[name]["units"] for name in ("rotor_inertia", "mean_v", "mean_power")] == ["kg m^2", "m/s", "W"]


def test_the_stored_names_of_variables_and_axes_have_not_changed(tmp_path):
    for fixture in FIXTURES.glob("*.nc"):
        tj.save(tj.load(fixture), tmp_path / "a.nc")
        old, new = (xr.load_dataset(file) for file in (fixture, tmp_path / "a.nc"))
        assert {name: old[name].dims for name in old} == {name: new[name].dims for name in new}
