"""Mistakes that people make, and processes that are told to end."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import twistjax as tj
from tests.commands import makers, refuse, spawn, succeed, wait_for
from tests.oracles import scipy_run, vehicle_equations
from tests.systems import Linear
from twistjax._study.analysis import FILE_NAMES

pytestmark = pytest.mark.usefixtures("in_a_folder_of_its_own")
ONE_PERIOD = ["--duration", 2 * np.pi / 1.72]


def contents(folder="."):
    return {file.name: file.read_bytes() for file in Path(folder).glob("[!.]*") if file.is_file()}


def test_start_rest_is_rest_and_numbers_keep_their_meaning():
    assert "--start rest" not in succeed("simulate", "--start", "rest", *ONE_PERIOD, "--out", "rest.nc")
    assert "use --start rest" in succeed("simulate", *ONE_PERIOD, "--out", "zero.nc")
    rest = vehicle_equations(tj.Vehicle())[1]
    assert tj.load("rest.nc").states[0] == pytest.approx(rest) and not tj.load("zero.nc").states[0].any()
    assert "stalled" in succeed("basins", "--set", "rotor_position=0", "--grid", "phi=-1:1:2")


@pytest.mark.slow
def test_optimize_calls_a_bistable_design_so_and_gives_one_that_is_not():
    Path("best.nc").write_text("a day's measurements")
    printed = succeed("optimize", "--set=angular_frequency=1.25", "--vary=rotor_position=0.02:0.3", "--out=best.toml")
    assert "This design is bistable" in printed and "# This design is bistable" in Path("best.toml").read_text()
    fastest, safe = map(tj.Vehicle.from_file, ["best.toml", "best-not-bistable.toml"])
    pushed = lambda vehicle: scipy_run(vehicle, [1.5, 0, 0], 1500)[1]
    assert pushed(fastest) > 0.3 and abs(pushed(safe)) < 1e-5
    assert pushed(safe.replace(rotor_position=0.98 * safe.rotor_position)) > 0.2
    assert "which is now best-kept.nc" in printed and Path("best-kept.nc").read_text() == "a day's measurements"


@pytest.mark.slow
def test_optimize_says_when_its_design_stands_still_or_tips_over():
    printed = succeed("optimize", "--objective", "energy", "--vary", "amplitude=0.01:1")
    assert "all but stands still" in printed and "--min-speed" in printed
    # At 3 rad/s a small swing still runs straight, so only the least speed holds the search back.
    printed = succeed("optimize", "--objective", "energy", "--vary", "amplitude=0:1", "--set", "angular_frequency=3")
    cars = tj.Vehicle(angular_frequency=3.0), tj.Vehicle.from_file("out/optimized.toml")
    speeds = [tj.symmetric_orbit(car).mean["v"] for car in cars]
    assert float(speeds[1] / speeds[0]) == pytest.approx(0.1) and "stopped at 10% of its speed" in printed
    printed = succeed("optimize", "--vary", "rotor_position=0.45:0.5")
    assert "This design tips over" in printed and "tips over" in Path("out/optimized.toml").read_text()
    assert "held" not in printed and "optimized-not-bistable.toml is from an earlier run" in printed


@pytest.mark.slow
def test_no_command_replaces_another_s_files_unasked():
    succeed("analyze")
    analysis = contents("out")
    assert makers("out") == {"analyze"} and analysis.keys() == set(FILE_NAMES) - {"section.png"}
    printed = succeed("diagram", "--range", "4:8")
    assert "out/diagram.nc held a result of `twistjax analyze`, which is now out/diagram-analyze.nc" in printed
    after = contents("out")
    assert all(after[name.replace("diagram", "diagram-analyze")] == data for name, data in analysis.items())
    assert "held" not in succeed("diagram", "--range", "4:7") and contents("out").keys() == after.keys()

    succeed("sweep", "--grid", "omega=6:7:2", "--out", "out/sweep.nc")  # which was named
    with pytest.warns(UserWarning, match="which is now") as caught:
        tj.analyze(tj.Vehicle()).write("out")
    assert len(caught) == 3 and tj.load("out/sweep-sweep.nc").ok.size == 2
    assert tj.load("out/diagram-diagram.nc").bounds == (4, 7)


def test_each_command_knows_its_own_files_and_no_kept_file_is_lost():
    for arguments in (["simulate", *ONE_PERIOD, "--animate"], ["basins", "--grid", "phi=-1:1:2"]):
        succeed(*arguments, "--out", arguments[0])
        assert makers(arguments[0]) == {arguments[0]}
    for text in ("first", "second"):
        Path("run.png").write_text(text)
        succeed("simulate", *ONE_PERIOD, "--out", "run.csv")
    assert [Path(name).read_text() for name in ("run-kept.png", "run-kept-2.png")] == ["first", "second"]


@pytest.mark.slow
@pytest.mark.parametrize("command", ["analyze", "simulate --duration 3e5"])
def test_sigterm_leaves_no_draft(command):
    with spawn(*command.split(), "--out", "out") as run:
        wait_for(lambda: any(Path().glob("out/.draft*")) or run.poll() is not None)
        run.terminate()
        errors = run.communicate()[1]
    assert run.returncode == -signal.SIGTERM and errors.endswith("Terminated.\n") and not os.listdir()


@pytest.mark.parametrize(
    ("name", "status", "word"), [("SIGTERM", -signal.SIGTERM, "Terminated."), ("SIGINT", 130, "Interrupted.")]
)
def test_a_signal_is_reported_though_a_library_turns_it_into_another_error(name, status, word):
    script = f"""
import signal, twistjax._cli.init as command
from twistjax._cli.run import run
def importing():
    try:
        signal.raise_signal(signal.{name})
    except KeyboardInterrupt as error:
        raise ImportError("initialization failed") from error
signal.signal(signal.SIGINT, signal.default_int_handler)
command.run = importing
run("init", {{}})
"""
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (ended.returncode, ended.stderr) == (status, word + "\n")


def test_sigterm_in_the_middle_of_a_save_from_python_leaves_the_earlier_file_alone():
    script = """
import os, signal, xarray as xr, twistjax as tj
from twistjax._files import results
write = results.ForgivingFile.write
results.ForgivingFile.write = lambda file, data: (os.kill(os.getpid(), signal.SIGTERM), write(file, data))[1]
tj.save(xr.Dataset({"a": ("x", [1.0, 2.0])}), "result.nc")
"""
    Path("result.nc").write_text("earlier")
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == -signal.SIGTERM
    assert contents() == {"result.nc": b"earlier"}


def test_sigterm_is_not_lost_in_a_finaliser():
    script = """
import signal, time
from twistjax._files.atomic import atomic_file
class Unlucky:
    __del__ = lambda self: signal.raise_signal(signal.SIGTERM)
with atomic_file("result.txt") as draft:
    draft.write_text("half")
    Unlucky()
    time.sleep(60)
"""
    run = subprocess.run([sys.executable, "-c", script], check=False, capture_output=True)
    assert run.returncode == -signal.SIGTERM and not os.listdir()


def test_diagram_says_that_omega_has_no_unit_and_asks_for_a_range_at_zero():
    printed = succeed("diagram", "--range", "1:3")
    assert "omega is dimensionless" in printed and "0.25 to 0.75 rad/s" in printed and "angular_frequency" in printed
    refuse("body_mass is 0, so it has no default range. Give one with --range", "diagram", "--parameter", "body_mass")


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_a_console_without_greek_letters_gets_their_names(encoding):
    script = """
from twistjax._command.console import spell_out_what_is_missing
from twistjax._cli.outputs import note, print_table
spell_out_what_is_missing()
print_table([["δ = 1", "ω"], ["eta = 0.5", "Ω"]])
note("2π 車")
"""
    environment = os.environ | {"PYTHONIOENCODING": encoding}
    run = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, check=True)
    assert run.stdout == b"  delta = 1   omega\n  eta = 0.5   Omega\n" and run.stderr == b"2pi \\u8eca\n"


def test_64_bit_floats_that_were_turned_off_get_their_own_message():
    car = tj.Twistcar()
    calls = [tj.symmetric_orbit, tj.optimal_delta, tj.asymptotics.mean_speed, lambda car: tj.sweep(car, {"delta": 0.1})]
    with jax.enable_x64(False):
        for call in calls:
            with pytest.raises(ValueError, match="64-bit floats were turned off"):
                call(car)


def test_the_mean_speed_of_a_system_without_one_gets_a_message():
    with pytest.raises(ValueError, match="Linear has no state or output 'v'"):
        tj.mean_speed(tj.symmetric_orbit(Linear(2.0)))
