"""Systems written in the less obvious ways that users write them."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import twistjax as tj


class Relaxing(tj.ForcedSystem):
    """x′ = −rate x + drive(t, x)."""

    rate: float = 1.0
    state_names = ("x",)
    period = 2 * np.pi

    def vector_field(self, t, state):
        return -self.rate * state + self.drive(t, state)


class Assorted(Relaxing):
    phasor: complex = np.exp(1j)
    period: float = 2 * np.pi
    repeats: int | None = 1
    limit: float = 9.0
    doubled: float = eqx.field(init=False)

    def __post_init__(self):
        self.doubled = 2 * self.rate

    def __check_init__(self):
        if self.rate >= self.limit:
            raise ValueError("rate must be below limit")

    def drive(self, t, x):
        return sum(
            self.doubled * jnp.real(self.phasor * jnp.exp(2j * np.pi * t / self.period)) for _ in range(self.repeats)
        )

    def outputs(self, t, state):
        return {"x/2": state[0] / 2}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Using `field")  # Equinox warns of the wrong gradient that this test rules out
def test_derived_complex_and_whole_number_fields_and_a_check_of_two_parameters(tmp_path):
    system, exact = Assorted(repeats=np.int64(1)), lambda rate: jnp.real(2 * rate * np.exp(1j) / (rate + 1j))
    slopes = eqx.filter_grad(lambda system: tj.find_orbit(system, [0]).state[0])(
        system.replace(phasor=complex(system.phasor))
    )
    assert slopes.rate == pytest.approx(float(jax.grad(exact)(1.0)), abs=1e-9)
    assert jax.grad(lambda rate: system.replace(rate=rate).doubled)(1.0) == 2
    with pytest.raises(ValueError, match="below limit"):
        system.replace(rate=10)

    with pytest.warns(UserWarning, match="2 of 6 cells failed"):
        cells = tj.sweep(system, {"rate": [1, 3, 12], "limit": [2, 20]})
    assert_allclose(cells.state[..., 0], [[exact(1), exact(1)], [np.nan, exact(3)], [np.nan, exact(12)]], atol=1e-7)
    tj.save(cells, tmp_path / "cells.nc")
    assert tj.load(tmp_path / "cells.nc").identical(cells)


@pytest.mark.filterwarnings("ignore:Using `field")
def test_fields_that_are_derived_in_plain_python_from_a_converted_input():
    class Plain(Relaxing):
        root: float = eqx.field(init=False)
        drive = lambda self, t, x: self.root

        def __post_init__(self):
            self.rate = 2 * self.rate
            self.root = math.sqrt(self.rate)

    with jax.disable_jit():
        assert tj.poincare_map(Plain(2.0), [0.5])[0] == pytest.approx(0.5, abs=1e-10)
    assert tj.poincare_map(Plain(2.0).replace(rate=16), [0.25])[0] == pytest.approx(0.25, abs=1e-10)
    with pytest.raises(ValueError, match="rate cannot be varied, since Plain.__post_init__"):
        tj.sweep(Plain(2.0), {"rate": [1, 2]})


def test_a_forcing_that_does_not_repeat_is_simulated_as_written_and_has_no_orbit():
    class Slow(Relaxing):
        drive = lambda self, t, x: jnp.cos(t / 2)

    assert tj.simulate(Slow(), [0.8], 2).states[-1, 0] == pytest.approx(0.8, abs=1e-9)
    with pytest.raises(ValueError, match="lacks a symmetry"):
        tj.find_orbit(Slow(), [0.0])


@pytest.mark.slow
def test_a_short_pulse_is_not_stepped_over():
    class Pulsed(Relaxing):
        at: float = 0.41
        drive = lambda self, t, x: jnp.where((t / self.period - self.at) % 1 < 0.002, 1.0, 0.0)

    assert_allclose(tj.sweep(Pulsed(), {"at": [0.13, 0.41, 0.77]}).mean_x, 0.002, atol=1e-7)


@pytest.mark.parametrize(
    "stop", [lambda x: 5 * jnp.maximum(x - 1, 0), lambda x: jnp.tanh(90 * (x - 1)) + 1], ids=["kinked", "steep"]
)
def test_a_mirror_that_fails_far_from_the_guess(stop):
    class OneStop(Relaxing):
        mirror = (-1,)
        drive = lambda self, t, x: 4 * jnp.cos(t) - stop(x)

    with pytest.warns(UserWarning, match="BROKEN_SYMMETRY"):
        cells = tj.sweep(OneStop(), {"rate": [1.0, 9.0]})
    assert cells.status.values.tolist() == [tj.Status.BROKEN_SYMMETRY, tj.Status.OK]


def test_an_output_that_is_not_finite_is_a_failure():
    class Rooted(Relaxing):
        drive = lambda self, t, x: jnp.cos(t)
        outputs = lambda self, t, state: {"root": jnp.sqrt(state[0])}

    assert tj.find_orbit(Rooted(), [0.5], throw=False).status == tj.Status.INTEGRATION_FAILED


def test_small_attractors_that_lie_close_are_told_apart():
    class Tiny(Relaxing):
        drive = lambda self, t, x: 1e-4 * (2 * jnp.tanh(x / 1e-4) + 0.1 * jnp.cos(t))

    assert tj.basins(Tiny(), np.linspace(-3e-4, 3e-4, 10)[:, None]).shares.tolist() == [0.5, 0.5]


def test_states_in_very_different_units():
    class Resonator(tj.ForcedSystem):
        omega: float = 1.01 * 2000 * np.pi
        state_names = ("x", "rate")
        period = property(lambda self: 2 * np.pi / self.omega)

        def vector_field(self, t, state):
            natural = 2000 * np.pi
            return jnp.array(
                [state[1], natural**2 * (5e-5 * jnp.cos(self.omega * t) - state[0]) - natural / 100 * state[1]]
            )

    response = 5e-5 / (1 - 1.01**2 + 0.0101j)
    assert_allclose(
        tj.find_orbit(Resonator(), [0, 0]).state, [response.real, -Resonator().omega * response.imag], rtol=0, atol=1e-9
    )


def test_a_parameter_from_which_the_constructor_derives_another_is_not_changed_alone():
    class Tuned(tj.ForcedSystem):
        natural: float
        stiffness: float
        force: float
        state_names = ("x",)
        period = 1.0

        def __init__(self, natural, mass, force=1.0):
            self.natural = natural
            self.stiffness = mass * natural**2
            self.force = force

        def vector_field(self, t, state):
            return self.force - self.stiffness * state

    system = Tuned(2.0, 3.0)
    for change in (lambda: system.replace(natural=3.0), lambda: tj.sweep(system, {"natural": [1.0, 3.0]})):
        with pytest.raises(ValueError, match="natural cannot be changed alone.*derives stiffness"):
            change()
    assert system.replace(force=2.0).stiffness == 12
    assert system.replace(natural=3.0, stiffness=27.0).stiffness == 27
