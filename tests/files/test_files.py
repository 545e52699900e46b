import csv
import json
import os
import resource
import signal
from pathlib import Path

import equinox as eqx
import h5py
import jax
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import twistjax as tj
from tests.oracles import REFERENCE
from tests.systems import Linear

FIXTURES = Path(__file__).parent.parent / "format_1"
KINDS = (
    "basins",
    "bifurcation",
    "curve",
    "design",
    "diagram",
    "harmonic",
    "orbit",
    "orbits",
    "path",
    "sensitivities",
    "sweep",
    "trajectory",
)
VALUES = REFERENCE["vehicle_symmetric_orbit"]["defaults"]
PLAIN = "# Größe, in m²\n" + "".join(f"{key} = {value}\n" for key, value in VALUES.items())


def read(tmp_path, content):
    file = tmp_path / "car.toml"
    file.write_bytes(content.encode() if isinstance(content, str) else content)
    return tj.Vehicle.from_file(file)


@pytest.mark.parametrize(
    "content",
    [
        *(
            PLAIN.encode(encoding)
            for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850")
        ),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.upper(),
        PLAIN.replace(".0\n", "\n"),
        PLAIN.replace("= 0.6", '= "0.6"').replace("= 40.0", "= '4e1'  # kg").replace("= 0.2", "=\u00a00.2"),
        PLAIN.replace("steering_com = 0.1\n", "").replace("body_mass = 0.0\n", ""),
    ],
    ids=range(13),
)
def test_a_vehicle_file_however_it_was_saved(tmp_path, content):
    assert eqx.tree_equal(read(tmp_path, content), tj.Vehicle(**VALUES))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("rotor_mass = 40.0\n", "", "missing rotor_mass"),
        ("rotor_mass", "rotor_mas", "car.toml: unknown key 'rotor_mas'; did you mean 'rotor_mass'"),
        ("rotor_position", "delta", "SI units, so give 'rotor_position'"),
        ("body_mass = 0.0", "Rotor_Mass = 40", "rotor_mass is repeated"),
        ("body_mass = 0.0", "rotor_mass = 40", "line .*: rotor_mass is repeated"),
        ("0.6", ".6", "line 2: TOML does not take the number '.6'. Write body_length = 0.6"),
        ("40.0", "040", "Write rotor_mass = 40.0"),
        ("40.0", "[40.0", "line 8: an array .* lacks a comma or its closing bracket"),
        ("rotor_mass =", "rotor_mass:", "line 7: expected `key = number`"),
        ("rotor_mass", "rotor mass", "line 7: a key with a space"),
        ("# ", "model = twistcar\n#", "line 1: the model's name needs quotes"),
        ("# ", "a = True\n#", "write a = true"),
        ("0.6", "0,6", "body_length has a comma"),
        ("0.6", '"0,6"', "body_length has a comma"),
        ("40.0", "40 kg", "rotor_mass has a unit"),
        ("40.0", "nan", "rotor_mass must be a finite"),
        ("40.0", "1e999", "rotor_mass must be a finite"),
        ("40.0", "true", "rotor_mass must be a number"),
        ("40.0", "", "rotor_mass has no value"),
        ("40.0", "-40", "car.toml: rotor_mass must be positive"),
        ("body_mass = 0.0", "body_mass = -1", "body_mass must not be negative"),
        ("# ", "[vehicle]\n#", "flat"),
        ("# ", "#" * 2**20, "limit"),
        ("# ", "\x01\x02", "not text"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_vehicle_file_gets_one_line_with_the_cause(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message) as error:
        read(tmp_path, PLAIN.replace(old, new))
    assert "\n" not in str(error.value)


def test_the_vehicle_file_of_format_1():
    assert eqx.tree_equal(tj.Vehicle.from_file(FIXTURES / "vehicle.toml"), tj.Vehicle(**VALUES))


def test_the_results_of_format_1_hold_what_was_saved():
    stored = {kind: tj.load(FIXTURES / f"{kind}.nc") for kind in KINDS}
    straight, known = REFERENCE["orbits"][2]["orbits"][0], REFERENCE["bifurcations"]
    states = [
        stored["orbit"].state,
        stored["harmonic"].state,
        stored["orbits"][0].state,
        stored["trajectory"].states[-1],
    ]
    assert_allclose([*states, stored["sweep"].state.sel(delta=0.1, omega=6.88)], [straight["state"]] * 5, atol=1e-7)
    assert_allclose(
        np.abs(stored["sweep"].multipliers.sel(delta=0.1, omega=6.88)[:2]),
        straight["leading_multiplier_moduli"],
        atol=1e-6,
    )
    assert stored["orbit"].stable and eqx.tree_equal(stored["orbit"].system, tj.Twistcar())
    assert stored["bifurcation"].subcritical and stored["bifurcation"].value == pytest.approx(known["pitchfork_omega"])
    assert [point.kind for point in stored["diagram"].bifurcations] == ["pitchfork", "fold", "fold"]
    assert len(stored["diagram"].branches) == 3 and stored["curve"].special_points[0].kind == "degenerate_pitchfork"
    assert stored["design"].active == ("floquet_margin",) and stored["design"].system.delta == pytest.approx(
        0.2976789438
    )
    assert stored["basins"].labels.tolist() == [0, 1, 2] and stored["basins"].attractors[1].mean["v"] == pytest.approx(
        0.04008458101
    )
    assert stored["path"].outputs["torque"][0] == pytest.approx(0.1288569204) and isinstance(
        stored["path"].system, tj.Vehicle
    )
    assert stored["sensitivities"].speed.sel(parameter="delta") == pytest.approx(0.1 * 0.3358415483 / 0.05051766335)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_result_loads_back_has_a_table_and_a_plot(tmp_path, kind):
    from matplotlib.figure import Figure

    result = tj.load(FIXTURES / f"{kind}.nc")
    tj.save(result, tmp_path / "again.nc")
    again = tj.load(tmp_path / "again.nc")
    if isinstance(result, xr.Dataset):
        xr.testing.assert_identical(again, result)
    else:
        assert jax.tree.structure(again) == jax.tree.structure(result)
        jax.tree.map(np.testing.assert_array_equal, again, result)
    assert xr.load_dataset(tmp_path / "again.nc").attrs["format_version"] == 1

    tj.save(result, tmp_path / "table.csv")
    heading, *rows = csv.reader((tmp_path / "table.csv").read_text().splitlines())
    assert rows and len(set(heading)) == len(heading) and all(len(row) == len(heading) for row in rows)

    ax = Figure().subplots()
    assert getattr(tj.plot, {"harmonic": "orbit", "orbits": "orbit"}.get(kind, kind))(result, ax=ax) is ax
    assert ax.has_data() and ax.get_xlabel()


def test_a_sweep_s_table_has_every_digit(tmp_path):
    result = tj.load(FIXTURES / "sweep.nc")
    tj.save(result, tmp_path / "table.csv")
    rows = list(csv.DictReader((tmp_path / "table.csv").read_text().splitlines()))
    assert len(rows) == result.ok.size
    for row in rows:
        cell = result.sel(delta=float(row["delta"]), omega=float(row["omega"]))
        assert (float(row["state_sigma"]), float(row["multiplier_1_real"])) == (cell.state[1], cell.multipliers[0].real)


def test_a_system_of_one_s_own_loads_with_or_without_its_class(tmp_path):
    orbit = tj.symmetric_orbit(Linear(2.5))
    tj.save(orbit, tmp_path / "own.nc")
    assert eqx.tree_equal(tj.load(tmp_path / "own.nc").system, Linear(2.5))
    with h5py.File(tmp_path / "own.nc", "r+") as file:
        file.attrs["twistjax_layout"] = str(file.attrs["twistjax_layout"]).replace('"Linear"', '"Elsewhere"')
    stranger = tj.load(tmp_path / "own.nc")
    assert stranger.system.p == 2.5 and stranger.system.state_names == ("x", "y") and stranger.mean == orbit.mean
    with pytest.raises(ValueError, match="Define or import Elsewhere"):
        tj.poincare_map(stranger.system, [0, 0])


def test_names_stay_text_in_a_table(tmp_path):
    class Sly(Linear):
        state_names = ("=1+1", "@a/b")

    run = tj.simulate(Sly(2.0), [0, 0], 1)
    tj.save(run, tmp_path / "run.csv"), tj.save(run, tmp_path / "run.nc")
    assert (tmp_path / "run.csv").read_text().startswith("t,'=1+1,'@a/b,")
    assert tj.load(tmp_path / "run.nc").system.state_names == Sly.state_names


def test_files_that_cannot_be_loaded(tmp_path):
    file, good = tmp_path / "result.nc", (FIXTURES / "orbit.nc").read_bytes()
    for content, message in ((b"t,x\n", "not a NetCDF"), (good[: len(good) // 2], "damaged")):
        file.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            tj.load(file)
    file.write_bytes(good)
    with h5py.File(file, "r+") as opened:
        assert json.loads(opened.attrs["twistjax_layout"])["kind"] == "Orbit"
        opened.attrs["format_version"] = 2
    with pytest.raises(ValueError, match="format version 2"):
        tj.load(file)


@pytest.mark.parametrize("name", ["result.nc", "result.csv"])
def test_a_failed_write_leaves_the_earlier_file_whole(tmp_path, name):
    result, limits = tj.load(FIXTURES / "diagram.nc"), resource.getrlimit(resource.RLIMIT_FSIZE)
    (tmp_path / name).write_text("earlier")
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (5000, limits[1]))
    try:
        with pytest.raises(OSError, match=name):
            tj.save(result, tmp_path / name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert os.listdir(tmp_path) == [name] and (tmp_path / name).read_text() == "earlier"
