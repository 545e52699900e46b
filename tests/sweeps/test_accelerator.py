"""What an accelerator would get: the same method, kernels that need nothing but XLA, and few transfers."""

import collections
import itertools
import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import twistjax as tj
from tests.systems import Polynomial
from twistjax._attractors.following import Motions
from twistjax._attractors.iteration import Known, PeriodByPeriod
from twistjax._compile import placement
from twistjax._compile.program import Program
from twistjax._core.system import offset
from twistjax._flow.decision import decide
from twistjax._maps import batch_leaps, cells
from twistjax._maps.batch_maps import BatchPoincareMap
from twistjax._maps.blocks import chunk_width
from twistjax._maps.estimate import spectrum_of
from twistjax._sweeps.sweep import Sweep, quiet_sweep
from twistjax._sweeps.table import largest_table
from twistjax._tracing.model import model_of

TILE = {"delta": np.linspace(0.1, 0.4, 128), "omega": np.linspace(5, 12, 128)}


class OnDevice:
    """A kernel's result, of which the host can learn the shape and nothing else, except by a transfer."""

    def __init__(self, array, downloads):
        self.array = array
        self.shape = array.shape
        self.downloads = downloads

    def __len__(self):
        return self.shape[0]

    def __array__(self, dtype=None, copy=None):
        self.downloads.append(self.shape)
        return np.array(self.array, dtype)


@pytest.fixture
def downloads(monkeypatch):
    """The shape of each array that the host fetches from the batched kernels."""
    shapes = []
    call = Program.__call__
    unwrapped = lambda leaf: leaf.array if isinstance(leaf, OnDevice) else leaf

    def guarded(kernel, *arguments):
        if not kernel.batched:
            return call(kernel, *arguments)
        return jax.tree.map(lambda array: OnDevice(array, shapes), call(kernel, *jax.tree.map(unwrapped, arguments)))

    monkeypatch.setattr(Program, "__call__", guarded)
    for module in (cells, batch_leaps):
        monkeypatch.setattr(module, "uploaded", lambda array: OnDevice(placement.uploaded(array), shapes))
    return shapes


def test_a_tile_s_orbits_reach_the_host_once(downloads):
    request = Sweep(tj.Twistcar(), TILE, None, 1e-7)
    (tile,) = request.tiles()
    assert request.run().ok.all()
    counts = collections.Counter(downloads)
    assert counts.pop((128 * 128, 16)) == 1 and counts.pop((128 * 128, 6)) == 1  # the orbits and their multipliers
    assert counts.pop((4, 2048)) == 8 + 1  # the outcomes of the blocks, and of the nodes' trials
    assert set(counts) == {(), (2, 16), (5, 2048)}  # whether to go on; Chebyshev's tails; Newton's outcomes
    assert len(downloads) <= 40


def test_cells_with_no_orbit_cost_a_bounded_number_of_passes_and_no_more_arrays(downloads):
    c0 = np.linspace(-1.0, 0.4, 500)
    request = Sweep(Polynomial(c2=0.3), {"c0": c0}, [-1.0], 1e-7)
    assert np.array_equal(request.run().ok, c0 < 0)
    passes = downloads.count(())
    assert 120 <= passes <= 200 and len(downloads) - passes <= 12


def test_a_tile_s_table_stays_small_however_many_the_states():
    for states, width in itertools.product([1, 3, 4, 20, 31], [256, 16_384]):
        assert largest_table(states, width) * 8 * (states + 1) ** 2 <= 2**27
    assert largest_table(3, 16_384) == 2**20


def motions_from(starts):
    ones = np.ones(starts.shape[1], int)
    return Motions(ones, ones, starts, ones, 8.0 * ones, 0 * starts)


def test_starts_come_back_after_a_stage_and_not_after_each_leg(downloads):
    model = decide(model_of(tj.Twistcar(omega=6.4)), None)
    starts = np.random.default_rng(0).uniform(-1, 1, (3, 40))
    batch_map = BatchPoincareMap(model, 1e-9)
    ended = PeriodByPeriod(batch_map, 100, Known(), 100).advance(motions_from(starts), range(100), 1e8)
    assert downloads.count((3, 2048)) == 2 and downloads.count(()) > 20  # the states and their checksums; flags
    assert_allclose(offset(model, ended.states.T, batch_map(starts, 100)[0].T), 0, atol=1e-6)

    downloads.clear()
    maps = cells.CellMaps(model)
    batch_leaps.leaps(maps.over(1), maps.columns(40), starts, 0.2, 10)
    assert downloads == [()] * 11 + [(3, 2048)]


def assert_needs_only_xla(function, *arguments):
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    assert not re.search("custom_call|callback|xla_cpu", text)


def test_the_multipliers_of_many_states_need_no_library(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    width = chunk_width()
    arguments = jax.ShapeDtypeStruct((8, 8, width), float), np.ones(width, bool), 1.0
    assert_needs_only_xla(spectrum_of.function, *arguments)


@pytest.mark.slow
def test_an_accelerator_gets_the_cpu_s_method_and_results_from_kernels_that_need_only_xla(monkeypatch):
    """The CPU runs them here, with an accelerator's width and without its own marks."""
    car = tj.Twistcar(omega=6.4)
    model = decide(model_of(car), None)
    starts = np.random.default_rng(0).uniform(-1, 1, (3, 40))
    # The plain method's undamped Newton loses this car's orbit.
    alpha, beta, eta = np.exp(np.random.default_rng(3).uniform(*np.log([[0.08, 0.05, 0.001], [1, 1.5, 0.3]])))
    light = tj.Twistcar(alpha=alpha, beta=beta, eta=eta, amplitude=1.788, delta=0.0)

    def results():
        strategy = PeriodByPeriod(BatchPoincareMap(model, 1e-9), 2, Known(), 2)
        maps = cells.CellMaps(model)
        return (
            quiet_sweep(car, TILE),
            quiet_sweep(light, {"omega": [2.449]}),
            strategy.advance(motions_from(starts), range(2), 1e8).states,
            batch_leaps.leaps(maps.over(1), maps.columns(40), starts, 0.2, 2),
        )

    *on_a_cpu, mapped, leapt = results()
    kernels = {}
    call = Program.__call__

    def recorded(kernel, *arguments):
        if kernel.batched:
            kernels[kernel.function] = arguments
        return call(kernel, *arguments)

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(Program, "__call__", recorded)
    assert tj.method_for(car).name == "fast" and chunk_width() == 16_384
    *sweeps, other_mapped, other_leapt = results()
    for found, expected in zip(sweeps, on_a_cpu, strict=True):
        assert found.ok.all() and found.attrs["method"] == expected.attrs["method"]
        assert_allclose(found.state, expected.state, atol=2e-7)
        assert_allclose(found.spectral_radius, expected.spectral_radius, atol=2e-6)
    assert_allclose([other_mapped, other_leapt], [mapped, leapt], atol=1e-7)

    assert {"prepare", "shoot", "iterate", "spectrum_of", "_next_leap", "_resampled"} < {f.__name__ for f in kernels}
    for function, arguments in kernels.items():
        leaves, structure = jax.tree.flatten(arguments)
        arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array | np.ndarray | float)}
        given = lambda arrays, leaves=leaves: [arrays.get(i, leaf) for i, leaf in enumerate(leaves)]
        kernel = lambda arrays, f=function, tree=structure, given=given: f(*tree.unflatten(given(arrays)))
        assert_needs_only_xla(kernel, jax.tree.map(jax.typeof, arrays))
