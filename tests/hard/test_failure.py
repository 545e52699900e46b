"""A failure is never an answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import twistjax as tj
from tests.hard.systems import Driven
from tests.systems import Linear, Mathieu, Polynomial


class Root(Driven):
    """x′ = √(level − x) − 1 has no value beyond `level`, and y′ = y² − 1 blows up from above 1."""

    level: float = 2.0

    def vector_field(self, t, state):
        x, y = state
        return jnp.array([jnp.sqrt(self.level - x) - 1 + 0.1 * jnp.cos(t), y**2 - 1])


def test_a_failed_integration_is_not_an_escape(tmp_path):
    result = tj.basins(Root(), [[0, 0], [3, 0], [0, 2]])
    assert result.labels.tolist() == [0, tj.Basins.FAILED, tj.Basins.ESCAPED]
    tj.save(result, tmp_path / "basins.csv")
    assert [word in (tmp_path / "basins.csv").read_text() for word in ("failed", "escaped")] == [True, True]
    legend = tj.plot.basins(result, ax=Figure().subplots()).get_legend()
    assert [text.get_text() for text in legend.texts][:2] == ["failed: 33.3%", "escaped: 33.3%"]


def test_a_nan_derivative_of_a_good_result_is_explained():
    class Cusp(Driven):
        gain: float = 0.0

        def vector_field(self, t, state):
            return jnp.sqrt(self.gain) * jnp.cos(t) - state

    with pytest.warns(RuntimeWarning, match="derivative of it is NaN"):
        assert np.isnan(jax.grad(lambda gain: tj.find_orbit(Cusp(gain=gain), [0, 0]).state[0])(0.0))


def test_an_attractor_with_an_ill_conditioned_monodromy_keeps_its_starts():
    class Sheared(Driven):
        def vector_field(self, t, state):
            turn = jnp.array([[1, 1], [-1, 1]]) / np.sqrt(2)
            return turn @ jnp.array([[-0.05, 300.0], [0, -0.06]]) @ turn.T @ state + 1e-3 * jnp.cos(t)

    assert tj.basins(Sheared(), [[0, 0], [1, 1], [1e-3, 0]]).labels.tolist() == [0, 0, 0]


def test_an_attractor_that_no_start_has_reached_yet_is_still_listed():
    result = tj.basins(Polynomial(c1=-1e-3, c3=-1e-3), [[0.9]], max_periods=16)
    assert len(result.attractors) == 1 and result.attractors[0].state[0] == pytest.approx(0, abs=1e-8)


@pytest.mark.slow
def test_an_incomplete_diagram_says_so_when_printed_or_plotted():
    diagram = tj.bifurcation_diagram(Root(), "level", (-3, 3), [1, -1])
    assert "incomplete" not in str(diagram) and not tj.plot.diagram(diagram, ax=Figure().subplots()).get_title()

    class Cut(Driven):
        level: float = 1.0

        def vector_field(self, t, state):
            return jnp.sqrt(self.level) + jnp.cos(t) - state

    diagram = tj.bifurcation_diagram(Cut(), "level", (-1, 1))
    assert str(diagram).startswith("This diagram is incomplete: a branch could not go on")
    assert "incomplete" in tj.plot.diagram(diagram, ax=Figure().subplots()).get_title()


def test_a_map_that_two_integrations_disagree_on_is_refused():
    with pytest.raises(tj.SolveError) as caught:
        tj.poincare_map(Mathieu(a=-60.0), [1.0, -np.sqrt(60.0) * 1.0166], tolerance=1e-13)
    assert caught.value.status == tj.Status.INACCURATE


def test_a_broken_symmetry_is_named():
    class Sprung(Driven):
        state_names = ("rate", "phi")
        angles = ("phi",)

        def vector_field(self, t, state):
            return jnp.array([jnp.cos(t) - state[0] - state[1], state[0]])

    class Stopped(Sprung):
        def vector_field(self, t, state):
            return jnp.array([jnp.cos(t) - state[0] - jnp.minimum(state[1] + 20, 0), state[0]])

    class OffBeat(Driven):
        def vector_field(self, t, state):
            return jnp.array([0, jnp.cos(1.1 * t)]) - state

    for analysis in (tj.symmetric_orbit, tj.coexisting_orbits, lambda system: tj.basins(system, [[0, 0]])):
        with pytest.raises(ValueError, match="that of its `mirror`.* in the rate of y"):
            analysis(Linear(2.0, bias=0.1))
    with pytest.raises(ValueError, match="a whole turn of phi changes the rate of rate"):
        tj.bifurcation_diagram(Sprung(), "omega", (1, 2))
    with pytest.raises(ValueError, match="a whole turn of phi"):
        tj.find_orbit(Stopped(), [0, 0])
    with pytest.raises(ValueError, match="that of its `period`.* in the rate of y"):
        tj.find_orbit(OffBeat(), [0, 0])
