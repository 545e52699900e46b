"""The best waveform under caps that it touches at several instants."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import twistjax as tj
from tests.oracles import ROBOTS

FEW, MANY = ROBOTS["best_waveform"]
START = tj.Vehicle(overtones=dict.fromkeys(MANY["best"]["overtones"], 0.0))


def best(case, *limits, amplitude=(0.5, 1.5)):
    bounds = {"amplitude": amplitude} | {f"overtones.{key}": (-0.2, 0.2) for key in case["best"]["overtones"]}
    return tj.maximize(tj.mean_speed, START, bounds, [tj.peak_limit("torque", case["peak_torque_cap"]), *limits])


def check(design, case):
    assert design.ok and design.active == ("peak_torque",)
    assert_allclose(design.value, case["mean_speed"], rtol=2e-5)  # the reference's torque was sampled
    assert_allclose(design.system.amplitude, case["best"]["amplitude"], atol=1e-3)
    for key, size in case["best"]["overtones"].items():
        assert_allclose(design.system.overtones[key], size, atol=2e-4)


@pytest.mark.slow
def test_the_best_third_harmonic():
    check(best(FEW), FEW)


@pytest.mark.slow
def test_the_best_of_three_harmonics_touches_the_cap_several_times_and_never_passes_it():
    check(design := best(MANY), MANY)
    torque = np.abs(tj.simulate(design.system, design.orbit.state, 1, samples_per_period=8000).outputs["torque"])[:-1]
    crests = torque[(torque > np.roll(torque, 1)) & (torque > np.roll(torque, -1))] / MANY["peak_torque_cap"]
    assert crests.max() < 1 + 1e-7 and np.sum(crests > 1 - 1e-5) >= 6


@pytest.mark.slow
def test_a_cap_on_the_swing():
    design = best(MANY, tj.peak_limit("psi", 1.0))
    angles = design.system.prescribed(np.linspace(0, design.system.period, 20_001))["psi"]
    assert set(design.active) == {"peak_torque", "peak_psi"}
    assert_allclose(np.abs(angles).max(), 1.0, atol=1e-6)
    assert 0.00758 < design.value < MANY["mean_speed"]
    (line,) = tj.plot.waveform(design).lines
    assert_allclose(line.get_ydata().max(), 1.0, atol=1e-3)
