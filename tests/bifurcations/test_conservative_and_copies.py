"""Each bifurcation is listed once and located, also without damping and in copies of one oscillator."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import mathieu_a, mathieu_b

import twistjax as tj
from twistjax._bifurcations.results import gaps

pytestmark = pytest.mark.slow


class Trap(tj.ForcedSystem):
    """Three oscillators x″ + 2 c x′ + (a + shift − 2 q sign cos 2t) x = 0, in coordinates that are turned by `mixing`.

    `cubic` adds a force that depends on the radius alone.
    """

    a: float
    q: float
    shifts: jnp.ndarray
    signs: jnp.ndarray
    mixing: jnp.ndarray
    c: float = 0.0
    cubic: float = 0.0
    state_names = ("x", "y", "z", "vx", "vy", "vz")
    period = np.pi

    def vector_field(self, t, state):
        x, v = state[:3], state[3:]
        stiffness = self.a + self.shifts - 2 * self.q * self.signs * jnp.cos(2 * t)
        force = self.mixing.T @ (stiffness * (self.mixing @ x)) + self.cubic * (x @ x) * x
        return jnp.concatenate([v, -force - 2 * self.c * v])


def random_trap(seed):
    """Two or three are copies, perhaps half a period apart. Any other is undriven, and passes their multipliers."""
    rng = np.random.default_rng(seed)
    third_is_a_copy = seed % 3 == 2
    shifts = np.array([0, 0, 0 if third_is_a_copy else rng.uniform(2.5, 3.5)])
    signs = np.array([1.0, rng.choice([1, -1]), float(third_is_a_copy)])
    mixing = np.linalg.qr(rng.normal(size=(3, 3)))[0] if seed % 2 else np.eye(3)
    return Trap(2.6, rng.uniform(0.3, 1.2), shifts, signs, mixing)


def edges(q):
    """Of Mathieu's stable regions, for a from −1 to 5."""
    return [mathieu_a(0, q), mathieu_b(1, q), mathieu_a(1, q), mathieu_b(2, q), mathieu_a(2, q)]


def assert_located(points, values):
    assert len(points) == len(values) and all(point.ok for point in points)
    for point, value in zip(points, values, strict=True):
        assert abs(point.value - value) <= point.error < 1e-6


@pytest.mark.parametrize("seed", range(3))
def test_a_trap_has_mathieu_s_edges_and_no_others(seed):
    trap = random_trap(seed)
    diagram = tj.bifurcation_diagram(trap, "a", (-1, 5), depth=int(seed == 0))
    assert_located(diagram.bifurcations, edges(trap.q))
    assert [point.kind for point in diagram.bifurcations] == [
        "branch_point",
        *["period_doubling"] * 2,
        *["branch_point"] * 2,
    ]
    assert not gaps(diagram) and not any(branch.stable.any() for branch in diagram.branches)


def test_a_surface_of_orbits_has_no_bifurcation_of_its_own():
    trap = Trap(2.6, 0.5, np.array([0, 0, 9.0]), np.array([1.0, 1, 0]), np.eye(3), c=0.1, cubic=1.0)
    diagram = tj.bifurcation_diagram(trap, "a", (0.3, 2.6), depth=1)
    alone = tj.bifurcation_diagram(
        trap.replace(shifts=np.array([0, 9.0, 9.0]), signs=np.eye(3)[0]), "a", (0.3, 2.6), depth=1
    )
    assert_located(diagram.bifurcations, [point.value for point in alone.bifurcations])
    assert not gaps(diagram) and max(branch.error.max() for branch in diagram.branches[1:]) < 1e-5


def test_the_search_does_not_pass_a_double_crossing_and_its_curve_is_mathieu_s():
    trap = random_trap(1)
    point = tj.find_bifurcation(trap, "period_doubling", "a")
    assert_allclose(point.value, mathieu_a(1, trap.q), atol=1e-8)
    curve = tj.bifurcation_curve(point, "q", (0.3, 1.2), points=8)
    assert_allclose(curve.values["a"], mathieu_a(1, curve.values["q"]), rtol=0, atol=curve.tolerance)
    assert curve.error.max() < curve.tolerance and not gaps(curve)


def test_multipliers_that_pass_on_the_circle_are_no_neimark_sacker_point():
    assert tj.find_bifurcation(random_trap(0), "neimark_sacker", "a", throw=False).status == tj.Status.NO_BIFURCATION


class Twins(tj.ForcedSystem):
    """Two uncoupled Duffing oscillators. With `second` at 0, the second is linear and at rest."""

    omega: float
    damping: float
    second: float = 1.0
    state_names = ("x", "y", "vx", "vy")

    @property
    def period(self):
        return 2 * jnp.pi / self.omega

    def vector_field(self, t, state):
        x, v = state[:2], state[2:]
        force = jnp.array([1.0, self.second]) * (0.3 * jnp.cos(self.omega * t) - x**3)
        return jnp.concatenate([v, force - self.damping * v - x])


def test_copies_that_fold_together_have_the_folds_of_one():
    for damping in np.random.default_rng(32).uniform(0.05, 0.15, 3):
        both, one = (tj.bifurcation_diagram(Twins(0.8, damping, s), "omega", (0.8, 2.6), depth=0) for s in (1.0, 0.0))
        assert [point.kind for point in both.bifurcations] == ["fold", "fold"] and not gaps(both)
        assert_located(both.bifurcations, [point.value for point in one.bifurcations])


class Whirl(tj.ForcedSystem):
    """A gyroscopic system, z″ + i g z′ = k z. Its multipliers collide and leave the unit circle at g² = 4 k."""

    g: float
    k: float
    state_names = ("x", "y", "vx", "vy")
    period = 1.0

    def vector_field(self, t, state):
        x, y, vx, vy = state
        return jnp.array([vx, vy, self.k * x + self.g * vy, self.k * y - self.g * vx])


def test_multipliers_that_collide_on_the_circle_are_listed_once():
    for k in np.random.default_rng(32).uniform(0.3, 1.5, 3):
        diagram = tj.bifurcation_diagram(Whirl(3.0, k), "g", (0.5, 4))
        assert_located(diagram.bifurcations, [2 * np.sqrt(k)])
        assert diagram.bifurcations[0].kind == "neimark_sacker"
        point = tj.find_bifurcation(Whirl(3.0, k), "neimark_sacker", "g", throw=False)
        assert not point.ok or abs(point.value - 2 * np.sqrt(k)) < 1e-8


class Preloaded(tj.ForcedSystem):
    """Its linear orbit touches a jump at x = 1."""

    force: float
    omega: float
    state_names = ("x", "v")

    @property
    def period(self):
        return 2 * jnp.pi / self.omega

    def vector_field(self, t, state):
        x, v = state
        return jnp.array([v, self.force * jnp.cos(self.omega * t) - 0.3 * v - x - jnp.where(x > 1, 0.4, 0.0)])


@pytest.mark.parametrize("omega", [0.8, 1.3])
def test_a_change_of_stability_at_a_grazing_is_listed(omega):
    diagram = tj.bifurcation_diagram(Preloaded(0.2, omega), "force", (0.2, 1.5), depth=0)
    (grazing,) = (point for point in diagram.bifurcations if point.kind == "grazing")
    assert grazing.ok and abs(grazing.value - abs(1 - omega**2 + 0.3j * omega)) <= grazing.error < 2e-3
    with pytest.raises(ValueError, match="grazing cannot be followed"):
        tj.bifurcation_curve(grazing, "omega", (0.5, 1.5))
