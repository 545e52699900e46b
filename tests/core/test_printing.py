"""What results and failures say for themselves."""

import equinox as eqx
import jax
import jax.numpy as jnp
import pytest

import twistjax as tj
from tests.files.test_schema import FIXTURES
from tests.systems import Linear, Polynomial
from twistjax._core.status import Result, without_remedies


def test_an_orbit_prints_its_values_its_error_and_its_status():
    orbit = tj.symmetric_orbit(Linear(3.0))
    text = str(orbit)
    assert text.startswith("Orbit of Linear, status OK") and "x = 0.4, y = 0.2" in text and "square = 0.1" in text
    assert f"error {orbit.error:.2g}" in text and f"{orbit.multiplier_error:.2g}" in text and "stable = True" in text


def test_a_failed_result_prints_its_cause():
    orbit = tj.find_orbit(Polynomial(c0=0.3, c2=0.3), [-1.0], throw=False)
    assert tj.Status(int(orbit.status)).name in repr(orbit) and tj.Status(int(orbit.status)).message in repr(orbit)


@pytest.mark.parametrize("file", sorted(FIXTURES.glob("*.nc")), ids=lambda file: file.stem)
def test_every_kind_of_result_prints_numbers_and_an_error(file):
    result = tj.load(file)
    text = repr(result)
    assert "f64[" not in text and (not isinstance(result, eqx.Module) or "error" in text or "uncertain" in text)
    assert not isinstance(result, Result) or "status OK" in text


def test_batches_and_traced_results_print_too():
    orbits = [tj.symmetric_orbit(Linear(p)) for p in (3.0, 2.0)]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *orbits)
    assert "status 2 OK" in repr(stacked) and "x = [0.4, 0.5]" in repr(stacked)
    texts = []
    jax.eval_shape(lambda orbit: texts.append(repr(orbit)), orbits[0])
    assert "state=f64[2]" in texts[0] and "Orbit(" in repr(jax.tree.map(lambda leaf: 0, orbits[0]))


def test_a_sweeps_warning_counts_the_failures_and_points_at_the_call():
    with pytest.warns(UserWarning, match=r"2 of 3 cells failed.*\n  2 with status 1 \(NO_CONVERGENCE\)") as caught:
        tj.sweep(Polynomial(c2=0.3), {"c0": [-0.3, 0.3, 0.4]}, guess=[-1.0])
    assert [warning.filename for warning in caught] == [__file__]


def test_a_remedy_names_only_options_that_the_call_has():
    degenerate = Polynomial(c0=1e-7, c1=1e-7)
    with pytest.raises(tj.SolveError, match="loosen `tolerance`"):
        tj.find_orbit(degenerate, [-1.0])
    with pytest.raises(tj.SolveError) as failure:
        tj.bifurcation_diagram(degenerate, "c0", (1e-7, 2e-7), [-1.0])
    assert failure.value.status == tj.Status.INACCURATE and "tolerance" not in str(failure.value)
    with pytest.raises(tj.SolveError) as failure, without_remedies():
        tj.find_orbit(degenerate, [-1.0])
    assert str(failure.value) == tj.Status.INACCURATE.message
