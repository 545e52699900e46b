import gc
import os
import tempfile

import jax

os.environ.setdefault("MPLBACKEND", "Agg")
gc.set_threshold(100_000, 20, 100)  # as the command does: it makes tracing faster


def pytest_configure(config):
    # One compilation cache for the run, shared by its workers, and another for the commands that the tests start.
    if "PYTEST_XDIST_WORKER" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="twistjax-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["TWISTJAX_CACHE_DIR"] = folder.name
        os.environ["TWISTJAX_TEST_JAX_CACHE"] = os.path.join(folder.name, "jax")
    jax.config.update("jax_compilation_cache_dir", os.environ["TWISTJAX_TEST_JAX_CACHE"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.5)
