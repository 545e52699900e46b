"""Chaos, tori and escape. The reference values are from Taylor integration, each with a standard error."""

import csv
import dataclasses
import functools
import queue
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import twistjax as tj
from experiments.road_to_chaos import SlidingMassSleigh
from tests.commands import refuse, succeed
from tests.families import not_in_the_sample, sample
from tests.sweeps.test_accelerator import assert_needs_only_xla
from twistjax._attractors.averages import Averages, sums_of
from twistjax._attractors.motions import motions, periodic_motion
from twistjax._attractors.search import attractor_from
from twistjax._core.printing import with_error
from twistjax._explorer.verdict import verdicts
from twistjax._explorer.views.motion import MotionCard
from twistjax._maps import legs
from twistjax._maps.blocks import chunk_width
from twistjax._maps.legs import Carried
from twistjax._study.wording import ending, headline
from twistjax._tracing.model import model_of


class Oscillator(tj.ForcedSystem):
    """x″ + (damping − mu (1 − x²)) x′ + (linear + pump cos wt) x + cubic x³ = force cos wt."""

    damping: float = 0.0
    linear: float = 0.0
    cubic: float = 0.0
    force: float = 0.0
    mu: float = 0.0
    w: float = 1.0
    pump: float = 0.0

    state_names = ("x", "v")

    @property
    def period(self):
        return 2 * jnp.pi / self.w

    def vector_field(self, t, state):
        x, v = state
        wave = jnp.cos(self.w * t)
        drag = (self.damping - self.mu * (1 - x * x)) * v
        return jnp.array([v, self.force * wave - drag - (self.linear + self.pump * wave) * x - self.cubic * x**3])

    def outputs(self, t, state):
        return {"square": state[0] ** 2}


UEDA = Oscillator(0.05, 0.0, 1.0, 7.5)
TWO_WELLS = Oscillator(0.15, -1.0, 1.0, 0.3)
VAN_DER_POL = Oscillator(linear=1.0, force=0.3, mu=0.5, w=1.4)


class Junction(tj.ForcedSystem):
    bias: float

    state_names = ("x", "v")
    angles = ("x",)
    period = 2 * np.pi

    def vector_field(self, t, state):
        return jnp.array([state[1], self.bias + 0.5 * jnp.cos(t) - 1.5 * state[1] - jnp.sin(state[0])])


def assert_agrees(value, error, reference):
    """Within three combined standard errors, of which ours is half of its interval."""
    right, its_error = reference
    assert abs(value - right) <= 3 * np.hypot(error / 2, its_error) and error < 0.05 * max(abs(right), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "start", "kind", "name", "mean", "exponent"),
    [
        (UEDA, [3, 0], "chaotic", "square", (2.567565, 5.8e-4), (0.102119, 5.6e-4)),
        (TWO_WELLS, [1, 0], "chaotic", "square", (0.781450, 5.7e-4), (0.184306, 7.6e-4)),
        (TWO_WELLS, [1.5, 1.5], "periodic", "square", (1.2546735253251624, 2e-14), (-0.074999, 7.5e-6)),
        (VAN_DER_POL, [2, 0], "quasiperiodic", "square", (1.994109, 4e-5), (2.7e-6, 1.2e-5)),
        (Junction(1.3), [0, 0], "quasiperiodic", "v", (0.631810, 2e-5), (7.9e-6, 2.2e-5)),
        (Junction(1.8), [0, 0], "periodic", "v", (1.0, 1.5e-14), (-0.07132919799474788, 9e-12)),
        (SlidingMassSleigh(), [0.1, 0.1], "chaotic", "v", (-0.232853, 1.5e-3), (0.089195, 5.6e-4)),
    ],
)
def test_each_motion_has_its_kind_its_mean_and_its_exponent(system, start, kind, name, mean, exponent):
    found = tj.settle(system, start)
    assert found.kind == kind and (found.orbit is not None) == (kind == "periodic")
    assert_agrees(found.mean[name], found.mean_error[name], mean)
    assert_agrees(found.exponent, found.exponent_error, exponent)
    following = tj.poincare_map(system, found.section[0]) - found.section[1 % len(found.section)]
    assert abs(np.sin(following / 2)).max() < 1e-5


def test_the_intervals_cover_the_mean_of_a_series_with_a_memory():
    rng = np.random.default_rng(0)
    series = rng.normal(size=(2048, 400))
    for row in range(1, len(series)):
        series[row] += np.linspace(0, 0.97, 400) * series[row - 1]
    mean, error = Averages(sums_of(series, 0, len(series))).estimate(is_regular=False)
    assert np.mean(abs(mean) <= error) > 0.93 and np.mean(abs(mean) <= error / 3) < 0.7


@pytest.mark.slow
def test_a_family_of_undamped_oscillators_lies_on_tori_with_known_means():
    """x = a cos wt + b cos √linear t."""
    linear, w = np.random.default_rng(0).uniform(2, 3, (2, 4)) * [[1], [0.4]]
    cells = tj.attractor_map(Oscillator(force=1.0), {"linear": linear, "w": w}, start=[0, 0])
    right = (1 / (cells.linear - cells.w**2)) ** 2
    assert (cells.kind == "quasiperiodic").mean() > 0.8 and set(np.unique(cells.kind)) <= {"quasiperiodic", "unsettled"}
    assert (abs(cells.mean_square - right) <= cells.mean_square_error).all()
    assert (abs(cells.exponent) <= cells.exponent_error).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "start", "kinds"),
    [
        pytest.param(Oscillator(1e-5, 2.1, force=1.0), [0, 0], {"unsettled"}, id="a slow spiral inward"),
        pytest.param(Oscillator(-1e-4, 2.1, force=1.0), [0, 0], {"unsettled", "escaped"}, id="and outward"),
        pytest.param(Oscillator(0.1, 0.25, 1.0, pump=0.4), [0, 0], {"periodic"}, id="at rest where that is unstable"),
        pytest.param(Oscillator(1.0, 1e-7), [0, 1], {"unsettled"}, id="a slow creep"),
        pytest.param(Oscillator(0.0, 1.0, force=1.0), [0, 0], {"escaped"}, id="resonance"),
        pytest.param(Oscillator(-0.1, 1.0), [1, 0], {"escaped"}, id="exponential growth"),
        pytest.param(Oscillator(0.1, 0.0, -1.0), [2, 0], {"escaped"}, id="a blow-up"),
        pytest.param(Oscillator(2e-6, 1.0, force=1.0), [0, 0], {"unsettled"}, id="a resonance that will level off"),
    ],
)
def test_what_only_looks_like_a_torus_or_like_chaos_is_not_called_so(system, start, kinds):
    assert tj.settle(system, start, periods=2048).kind in kinds


@pytest.mark.slow
def test_a_chaotic_transient_that_outlasts_the_run_is_unsettled():
    """Just beyond a crisis, the one attractor left is an orbit. By chance, one transient in 25 is so long."""
    system = TWO_WELLS.replace(force=0.316)
    starts = np.random.default_rng(0).uniform(-1, 1, (256, 2))
    kinds = [tj.settle(system, start, periods=256).kind for start in starts]
    assert "unsettled" in kinds and set(kinds) <= {"unsettled", "periodic"}
    assert {tj.settle(system, start).kind for start in starts[:8]} == {"periodic"}


@pytest.mark.slow
def test_both_attractors_of_two_wells_are_found_and_have_basins(tmp_path):
    periodic, chaotic = found = tj.attractors(TWO_WELLS)
    assert (periodic.kind, chaotic.kind) == ("periodic", "chaotic") and periodic.orbit.stable
    assert_agrees(chaotic.mean["square"], chaotic.mean_error["square"], (0.781450, 5.7e-4))
    basins = tj.basins(TWO_WELLS, [[1, 0], [1.5, 1.5], [-1, 0]], max_periods=200)
    assert basins.labels.tolist() == [1, 0, 1] and isinstance(basins.attractors[0], tj.Orbit)
    assert basins.attractors[1].kind == "chaotic" and "66.7%, chaotic" in repr(basins)
    assert "chaotic: 66.7%" in tj.plot.basins(basins).get_legend().get_texts()[1].get_text()
    assert np.array_equal(tj.plot.attractor(chaotic).lines[0].get_xydata(), chaotic.section)
    for result in (found, basins):
        tj.save(result, tmp_path / "result.nc")
        assert repr(tj.load(tmp_path / "result.nc")) == repr(result)
        tj.save(result, tmp_path / "result.csv")
        assert "chaotic" in list(csv.reader((tmp_path / "result.csv").read_text().splitlines()))[-1]


@pytest.mark.slow
def test_two_chaotic_attractors_that_mirror_each_other_are_told_apart():
    found = tj.attractors(Oscillator(0.5, -1.0, 1.0, 0.361), starts=[[1, 0], [1.1, 0], [-1, 0.3], [-1.1, -0.2]])
    assert [each.kind for each in found] == ["chaotic"] * 2
    assert abs(sum(each.mean["x"] for each in found)) < sum(each.mean_error["x"] for each in found)


@pytest.mark.slow
def test_a_map_agrees_with_single_runs_and_is_drawn_and_saved(tmp_path):
    forces = np.linspace(0.2, 0.5, sample(31, 11))
    cells = tj.attractor_map(TWO_WELLS, {"force": forces}, start=[1, 0], periods=1024)
    assert {"periodic", "chaotic"} <= set(cells.kind.values) and cells.ok.all()
    for force in forces:
        cell = cells.sel(force=force)
        alone = tj.settle(TWO_WELLS.replace(force=force), cell.state.values, periods=1024)
        if "unsettled" not in (alone.kind, cell.kind):
            assert (alone.kind, alone.periods) == (cell.kind, cell.periods)
            assert abs(alone.mean["square"] - cell.mean_square) <= alone.mean_error["square"] + cell.mean_square_error
            assert abs(alone.exponent - cell.exponent) <= alone.exponent_error + cell.exponent_error
    ax = tj.plot.attractor_map(cells)
    assert sum(len(line.get_xdata()) for line in ax.lines) == cells.section.size // 2
    tj.save(cells, tmp_path / "map.nc")
    assert tj.load(tmp_path / "map.nc").identical(cells)
    tj.save(cells, tmp_path / "map.csv")
    rows = list(csv.DictReader((tmp_path / "map.csv").read_text().splitlines()))
    assert [row["kind"] for row in rows] == cells.kind.values.tolist()
    assert float(rows[3]["section_5_v"]) == cells.section[3, 5, 1]


@pytest.mark.slow
def test_an_arnold_tongue_takes_one_call():
    """Averaging gives its half width in frequency as force/4."""
    cells = tj.attractor_map(VAN_DER_POL.replace(mu=0.2), {"w": np.linspace(0.95, 1.05, 6), "force": [0.08, 0.16]})
    is_inside = abs(cells.w - (1 - 0.2**2 / 16)) < cells.force / 4
    assert np.array_equal(cells.periods == 1, is_inside) and (cells.exponent.where(is_inside, -1) < 0).all()
    assert (cells.kind.where(~is_inside, "quasiperiodic") == "quasiperiodic").mean() > 0.8
    for variable in ("kind", "periods", "exponent", "mean_square"):
        assert tj.plot.attractor_map(cells, variable).collections[0].get_array().size == cells.kind.size


class Epidemic(tj.ForcedSystem):
    """Its total is conserved."""

    rate: float = 3.0

    state_names = ("susceptible", "ill", "immune")
    period = 1.0

    def vector_field(self, t, state):
        susceptible, ill, immune = state
        flows = jnp.array([immune / 2, self.rate * (1 + 0.2 * jnp.cos(2 * np.pi * t)) * susceptible * ill, ill])
        return flows - jnp.roll(flows, -1)

    def guess(self):
        return jnp.array([0.8, 0.1, 0.1])


@pytest.mark.slow
@not_in_the_sample
def test_a_conserved_total_is_kept_and_named():
    cells = tj.attractor_map(Epidemic(), {"rate": [3.0]}, periods=256)
    assert abs(cells.mean_ill - float(tj.find_orbit(Epidemic()).mean["ill"])) <= cells.mean_ill_error
    with pytest.warns(UserWarning, match="conserved quantity"):
        found = tj.attractors(Epidemic(), starts=np.outer(np.linspace(1, 2, 6), Epidemic().guess()))
    assert sorted(each.state.sum() for each in found) == pytest.approx(np.linspace(1, 2, 6))


@pytest.mark.slow
@not_in_the_sample
def test_the_explorer_names_chaos_and_draws_its_section():
    posted = queue.Queue()
    *_, verdict = verdicts(UEDA)
    (gait,) = [gait for gait in verdict.gaits if gait.name == "chaotic"]
    assert "moving chaotically, with a largest Lyapunov exponent of 0.1" in " ".join(verdict.lines)
    card = MotionCard(UEDA, posted.put)
    card.offer(UEDA, [gait], are_all=True)
    while not card._section.visible:
        posted.get(timeout=300)()
    assert card._points.data["y"][-1] == gait.attractor.section[-2, 1]


def test_the_map_s_kernel_needs_only_xla(monkeypatch):
    model = model_of(UEDA)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    width = chunk_width()
    arguments = np.ones((len(model.equations.scalars), width)), Carried.at(np.ones((2, width))), 1e-6, 1e8
    assert_needs_only_xla(functools.partial(legs._in_a_batch.function, model), *arguments)


class Relay(Oscillator):
    """Its force jumps at x = 0, so that its tangent does too."""

    def vector_field(self, t, state):
        return super().vector_field(t, state) + jnp.array([0.0, 0.3]) * jnp.sign(state[0])


@pytest.mark.slow
@not_in_the_sample
def test_the_exponent_counts_the_jumps_of_the_field():
    system = Relay(0.15, 0.0, 1.0)
    cells = tj.attractor_map(system, {"force": np.linspace(0.2, 1.5, 27)}, start=[1, 0])
    cell = cells.isel(force=int(cells.exponent.argmax("force")))
    largest = tj.lyapunov_exponents(system.replace(force=float(cell.force)), cell.state.values, periods=20_000)[0]
    assert abs(cell.exponent - largest) < 1.5 * cell.exponent_error < 0.3 * largest


@pytest.mark.slow
def test_a_speed_that_grows_without_bound_is_no_chaos():
    runaway = SlidingMassSleigh(ahead=0.0)
    assert tj.settle(runaway, [0.1, 0.1]).kind == "escaped"
    for periods in (100, 5000):
        with pytest.raises(tj.SolveError, match="grows without bound"):
            tj.lyapunov_exponents(Oscillator(-0.01, 1.0), [1, 0], periods=periods, transient=0)


@pytest.mark.slow
def test_a_chaotic_vehicle_is_put_into_words():
    sleigh = SlidingMassSleigh()
    (motion,) = motions([attractor_from(sleigh, np.array([0.1, 0.1]))], sleigh)
    speed = with_error(-motion.attractor.speed, motion.attractor.speed_error)
    assert ending(motion) == f"moving chaotically, backward, at {speed} m/s" and speed.startswith("0.23")
    text = headline("unstable", periodic_motion(tj.find_orbit(sleigh)), motion)
    assert text.startswith(f"The vehicle moves chaotically, backward, at {speed} m/s. ")
    turning = motion._replace(attractor=dataclasses.replace(motion.attractor, turn_rate=-0.31, turn_rate_error=0.04))
    assert ending(turning).endswith("m/s, turning right by 0.31 ± 0.04 rad/s")


@pytest.mark.slow
@pytest.mark.usefixtures("in_a_folder_of_its_own")
@not_in_the_sample
def test_the_commands_show_a_chaotic_vehicle():
    from experiments import road_to_chaos

    own = "--model", f"{road_to_chaos.__file__}:SlidingMassSleigh"
    assert "chaotic" in succeed("attractors", *own) and "chaotic" in [
        each.kind for each in tj.load("out/attractors.nc")
    ]
    assert "chaotic" in succeed("attractors", *own, "--grid", "ahead=0.15:0.5:12", "--periods", 512, "--out", "map.nc")
    assert tj.load("map.nc").kind.shape == (12,)
    refuse("Add --grid", "attractors", *own, "--periods", 512)
    assert "moves chaotically, backward, at 0.23" in succeed("analyze", *own, "--out", "study")
    assert "Poincaré section" in Path("study/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.23285, 0.0021, "0.233 ± 0.003"),
        (-1e-9, 0.0123, "0.000 ± 0.013"),
        (1234.5, 45.0, "1230 ± 50"),
        (2.04e-10, 3e-12, "(2.04 ± 0.03)e-10"),
    ],
)
def test_a_value_has_the_digits_of_its_error(value, error, text):
    assert with_error(value, error) == text


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tj.settle(UEDA, [0, 0], periods=10), "periods"),
        (lambda: tj.settle(UEDA, [0, 0, 0]), "x, v"),
        (lambda: tj.attractor_map(UEDA, {"forse": [1.0]}), "did you mean 'force'"),
        (lambda: tj.attractor_map(UEDA, [1.0]), "must map parameters"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
