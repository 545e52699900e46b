"""Turn on JAX's 64-bit floats without importing JAX, which takes longer than `twistjax --help` may."""

import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def turn_on() -> None:
    """Now if JAX is loaded, and else as soon as it is."""
    if "jax" in sys.modules:
        _configure(sys.modules["jax"])
    else:
        sys.meta_path.insert(0, _ImportHook())


def _configure(jax: ModuleType) -> None:
    jax.config.update("jax_enable_x64", True)


class _ImportHook:
    """Leaves the search for JAX to Python's own finders, and configures it once it has loaded."""

    def __init__(self) -> None:
        self._is_searching = False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != "jax" or self._is_searching:
            return None
        self._is_searching = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self._is_searching = False
        if spec is not None:
            spec.loader = _ConfiguringLoader(spec.loader, self)  # type: ignore[assignment]
        return spec


class _ConfiguringLoader:
    """A search need not lead to an import, so the hook stays until this has run."""

    def __init__(self, loader: Any, hook: _ImportHook) -> None:
        self._loader = loader
        self._hook = hook

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        _configure(module)
        if self._hook in sys.meta_path:
            sys.meta_path.remove(self._hook)
