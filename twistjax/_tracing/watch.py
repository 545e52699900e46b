"""Notice that something which a system's code reads has changed, such as a global in a notebook.

Tracing the equations again at every call would cost more than solving them. This only says when it is worth doing.
"""

import collections
import dis
import functools
import operator
import os
import sys
import sysconfig
import types
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

_MOST_READINGS = 2000
_LARGEST_ARRAY = 2**17  # entries; a write to a larger one is seen only by `Equations.intact`
_PACKAGE = os.path.dirname(os.path.dirname(__file__))
_FIXED_CODE = tuple(
    folder + os.sep for folder in (*map(sysconfig.get_path, ("stdlib", "purelib", "platlib")), _PACKAGE)
)
_MISSING = object()


class Watch:
    """The values that the code of some objects reaches by name: globals, closures, attributes and their contents."""

    def __init__(self, roots: Iterable[Any]) -> None:
        self._readings: list[tuple[Callable[[], Any], Callable[[Any, Any], bool], Any]] = []
        self._queue: collections.deque[tuple[Any, frozenset[str]]] = collections.deque()
        for root in roots:
            self._queue.append((root, frozenset()))
            if isinstance(root, type):  # even an installed class can be patched
                self._class(root)
        visited: dict[Any, Any] = {}
        while self._queue and len(self._readings) < _MOST_READINGS:
            value, names = self._queue.popleft()
            key = id(value), names if isinstance(value, types.ModuleType) or hasattr(type(value), "__slots__") else None
            if key not in visited:
                visited[key] = value
                self._visit(value, names)

    def unchanged(self) -> bool:
        """Whether every value is still as it was."""
        return all(same(read(), seen) for read, same, seen in self._readings)

    def _visit(self, value: Any, names: frozenset[str]) -> None:
        """`names` are the attributes that the function which led here reads, of this value or of any other."""
        if isinstance(value, types.FunctionType):
            self._function(value)
        elif isinstance(value, type):
            if not _is_fixed(sys.modules.get(value.__module__)):
                self._class(value)
        elif isinstance(value, types.ModuleType):
            if not _is_fixed(value):
                self._entries(vars(value), names & vars(value).keys(), names)
        elif isinstance(value, jax.Array | jax.core.Tracer | np.generic):
            pass  # it cannot change
        elif hasattr(type(value), "__array__"):  # NumPy's, or a table of pandas'
            if isinstance(size := getattr(value, "size", None), int) and size <= _LARGEST_ARRAY:
                self._contents(lambda: np.asarray(value).tobytes())
        elif isinstance(value, dict):
            self._contents(value.__len__)
            self._entries(value, list(value)[:_MOST_READINGS], names)
        elif isinstance(value, list | tuple):
            self._contents(lambda: list(map(id, value)))
            self._queue.extend((entry, names) for entry in value[:_MOST_READINGS])
        else:
            self._queue.extend((part, names) for part in _parts(value))
            for name in names & set(getattr(type(value), "__slots__", ())):
                self._follow(functools.partial(getattr, value, name, _MISSING), names)

    def _function(self, function: types.FunctionType) -> None:
        if function.__code__.co_filename.startswith(_FIXED_CODE):
            self._queue.append((getattr(function, "__wrapped__", None), frozenset()))
            return
        steps = list(_instructions(function.__code__))
        named = lambda *kinds: frozenset(step.argval for step in steps if step.opname in kinds)
        names = named("LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM")
        self._entries(function.__globals__, named("LOAD_GLOBAL"), names)
        self._entries(sys.modules, named("IMPORT_NAME"), names)
        for attribute in ("__code__", "__defaults__", "__kwdefaults__"):
            self._follow(functools.partial(getattr, function, attribute), names)
        for cell in function.__closure__ or ():
            self._follow(functools.partial(_cell_contents, cell), names)

    def _class(self, cls: type) -> None:
        members = vars(cls)
        self._contents(members.__len__)
        wanted = [name for name in members if not name.startswith("__") or name in ("__call__", "__post_init__")]
        self._entries(members, wanted, frozenset())
        self._queue.extend((base, frozenset()) for base in cls.__bases__)

    def _entries(self, mapping: Mapping, keys: Iterable[Any], names: frozenset[str]) -> None:
        for key in keys:
            self._follow(functools.partial(mapping.get, key, _MISSING), names)

    def _follow(self, read: Callable[[], Any], names: frozenset[str]) -> None:
        self._readings.append((read, operator.is_, value := read()))
        self._queue.append((value, names))

    def _contents(self, read: Callable[[], Any]) -> None:
        self._readings.append((read, operator.eq, read()))


def _is_fixed(module: Any) -> bool:
    """Whether a module belongs to Python or to an installed library."""
    name, file = getattr(module, "__name__", ""), getattr(module, "__file__", None)
    return file.startswith(_FIXED_CODE) if file else name in sys.builtin_module_names


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)


def _cell_contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not assigned yet
        return _MISSING


def _parts(value: Any) -> list[Any]:
    """What an object of any other kind holds."""
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    return [type(value), getattr(value, "__dict__", None)]
