"""Keep compiled programs between runs. The cache only saves time, so no fault in it may fail a run."""

import contextlib
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import platformdirs


@contextlib.contextmanager
def compilation_cache() -> Iterator[None]:
    """Use the folder in `TWISTJAX_CACHE_DIR`, or else the user's cache folder."""
    folder = (
        Path(os.environ.get("TWISTJAX_CACHE_DIR") or platformdirs.user_cache_dir("twistjax")) / f"jax-{jax.__version__}"
    )
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    show = warnings.showwarning

    def heal(message: Warning | str, *details: Any) -> None:
        found = re.match(r"Error (reading|writing) persistent compilation cache entry for '([^']*)'", str(message))
        if found is None:
            show(message, *details)
        elif found[1] == "reading":  # JAX never replaces an entry, so a damaged one would stay for good
            with contextlib.suppress(OSError):
                for entry in folder.iterdir():
                    if entry.name.startswith(f"{found[2]}-"):
                        entry.unlink()

    with warnings.catch_warnings():
        warnings.filterwarnings("always", "Error (reading|writing) persistent compilation cache")
        warnings.showwarning = heal  # type: ignore[assignment]
        yield
