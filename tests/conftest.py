import gc
import os
import tempfile

import jax
import pytest

import twistjax as tj
from twistjax._tracing import lookup

os.environ.setdefault("MPLBACKEND", "Agg")
gc.set_threshold(100_000, 20, 100)  # as the command does: it makes tracing faster


@pytest.fixture
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def pytest_configure(config):
    # One cache for the run, shared by its workers and by the commands that the tests start.
    if "PYTEST_XDIST_WORKER" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="twistjax-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["TWISTJAX_CACHE_DIR"] = folder.name
    tj.enable_cache()


FOLDERS_WITH_SLOW_TESTS = set()


def pytest_runtest_teardown(item, nextitem):
    """After a folder's slow tests, release their compiled code. A worker that kept it all would need 8 GB."""
    folder = item.path.parent
    if item.get_closest_marker("slow"):
        FOLDERS_WITH_SLOW_TESTS.add(folder)
    if folder in FOLDERS_WITH_SLOW_TESTS and nextitem is not None and nextitem.path.parent != folder:
        lookup._known.clear()
        jax.clear_caches()
        gc.collect()
