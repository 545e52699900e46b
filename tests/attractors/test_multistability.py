import numpy as np
import pytest
from numpy.testing import assert_allclose

import twistjax as tj
from tests.oracles import REFERENCE
from tests.systems import Duffing, Linear, Polynomial

BISTABLE = tj.Twistcar(omega=6.4)
UEDA = Duffing(damping=0.05, force=7.5, lag=np.pi / 2)


@pytest.mark.parametrize("case", REFERENCE["orbits"], ids=lambda case: str(case["changes"]))
def test_every_reference_orbit_is_found_once(case):
    orbits = tj.coexisting_orbits(tj.Twistcar(**case["changes"]))
    assert_allclose([orbit.state for orbit in orbits], [known["state"] for known in case["orbits"]], rtol=0, atol=1e-8)
    assert [bool(orbit.stable) for orbit in orbits] == [known["stable"] for known in case["orbits"]]
    assert [bool(orbit.symmetric) for orbit in orbits] == [known["mean"][1] == 0 for known in case["orbits"]]


def test_subharmonics_are_counted_once_at_their_least_period():
    orbits = tj.coexisting_orbits(Duffing(), periods=3)
    assert sorted(int(orbit.periods) for orbit in orbits if orbit.stable) == [1, 1, 3]


def test_the_edges_of_the_symmetric_basin():
    low, high = REFERENCE["symmetric_basin"]["phi_from"], REFERENCE["symmetric_basin"]["phi_to"]
    phis = np.array([low - 2e-5, low + 2e-5, high - 2e-5, high + 2e-5, high + 2e-5 + 2 * np.pi])
    result = tj.basins(BISTABLE, np.column_stack([phis, 0 * phis, 0 * phis]))
    means = [result.attractors[label].mean["phi"] for label in result.labels]
    assert_allclose(means, 0.8946017314 * np.array([-1, 0, 0, 1, 1]), atol=1e-8)
    assert_allclose(result.shares, [0.2, 0.4, 0.4])


def test_a_start_that_has_not_settled_is_not_guessed():
    saddle = np.array(REFERENCE["orbits"][1]["orbits"][1]["state"])
    result = tj.basins(BISTABLE, [[saddle + 1e-5, [-0.97, -0.1, -0.03]]], max_periods=40)
    assert result.labels.tolist() == [[tj.Basins.UNSETTLED, 0]] and result.shares.tolist() == [0.5]
    chaos = tj.basins(UEDA, [[2.5, 0], [3, 1]], max_periods=200)
    assert chaos.labels.tolist() == [0, 0] and chaos.attractors[0].kind == "chaotic"
    assert tj.basins(Polynomial(c0=-1.0, c2=1.0), [[0.9], [1.1]]).labels.tolist() == [0, tj.Basins.ESCAPED]


def test_the_five_duffing_attractors():
    result = tj.basins(Duffing(), np.random.default_rng(0).uniform([-1, -0.5], [1, 1], (6000, 2)))
    found = sorted(zip([int(orbit.periods) for orbit in result.attractors], result.shares, strict=True))
    assert_allclose(found, [(1, 0.20), (1, 0.50), (2, 0.027), (2, 0.027), (3, 0.25)], atol=0.02)
    for start, label in zip(result.states[:12], result.labels[:12], strict=True):
        orbit = result.attractors[label]
        ends = tj.simulate(Duffing(), start, 600, samples_per_period=1).states[-3:]
        assert np.abs(ends - orbit.state).max(axis=1).min() < 1e-4


def test_lyapunov_exponents_are_per_unit_time():
    exponents = tj.lyapunov_exponents(UEDA, [2.5, 0])
    assert_allclose(exponents, [0.103, -0.153], atol=0.01)
    assert exponents.sum() == pytest.approx(-0.05, abs=1e-6)
    assert_allclose(tj.lyapunov_exponents(Linear(0.21), [0, 0], periods=50, transient=50), [-0.3, -0.7], atol=1e-7)


def test_lyapunov_exponents_of_a_stiff_orbit_are_its_floquet_exponents():
    orbit = tj.symmetric_orbit(tj.Twistcar(delta=0.15))
    exponents = tj.lyapunov_exponents(orbit.system, orbit.state, periods=20, transient=30)
    assert_allclose(exponents, np.log(np.abs(orbit.multipliers)) / orbit.system.period, rtol=1e-6)


def test_bad_starts_are_refused():
    with pytest.raises(ValueError, match=r"shape \(\.\.\., 3\)"):
        tj.basins(BISTABLE, np.zeros((3, 2)))
    with pytest.raises(tj.SolveError, match="not isolated"):
        tj.coexisting_orbits(BISTABLE.replace(amplitude=0))
