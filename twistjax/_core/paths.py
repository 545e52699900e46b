"""A scalar inside fields, dictionaries, lists and arrays, named by its path: `"motor.gain"`, `"stiffness[2]"`."""

import copy
import dataclasses
import difflib
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeAlias

import equinox as eqx
import jax
import numpy as np

from twistjax._core.arrays import Numbers, Tree, is_array, namespace

Steps: TypeAlias = tuple[str | int, ...]  # the names of fields, keys, and positions

_WORD = r"[^\s.,\[\]'\"]+"
_STEP = re.compile(rf"\.({_WORD})|\[\s*(-?\d+(?:\s*,\s*\d+)*)\s*\]|\[(['\"])(.*?)\3\]")
_MOST_LISTED = 40  # names in a message


def steps_of(name: str) -> Steps:
    """The steps of a path. Text that is no path is one step, which leads nowhere."""
    text, place = f".{name}", 0
    steps: list[str | int] = []
    while match := _STEP.match(text, place):
        word, numbers, _, quoted = match.groups()
        steps += [int(number) for number in numbers.split(",")] if numbers else [word or quoted]
        place = match.end()
    return tuple(steps) if place == len(text) else (name,)


def name_of(steps: Steps) -> str:
    """The path in its usual spelling."""
    text = "".join(f".{step}" if _is_word(step) else f"[{step!r}]" for step in steps).removeprefix(".")
    return re.sub(r"(?<=\d)\]\[(?=\d)", ",", text)


def _is_word(step: str | int) -> bool:
    return isinstance(step, str) and re.fullmatch(_WORD, step) is not None


def steps_to_leaves(tree: Any) -> list[Steps]:
    """The path of each leaf of a pytree, in their order."""
    step = lambda key: next(getattr(key, kind) for kind in ("name", "key", "idx") if hasattr(key, kind))
    return [tuple(map(step, keys)) for keys, _ in jax.tree.leaves_with_path(tree)]


def children(node: Any) -> Mapping[Any, Any]:
    """What lies one step further, by that step. Fields that are static or derived are not among them."""
    if dataclasses.is_dataclass(node) and not isinstance(node, type):
        return {name: getattr(node, name) for name in _field_names(node)}
    if isinstance(node, dict):
        return node
    if isinstance(node, tuple | list):
        return dict(zip(getattr(node, "_fields", range(len(node))), node, strict=True))
    return {}


def _field_names(node: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(node) if field.init and not field.metadata.get("static")]


def _child(node: Any, step: str | int) -> Any:
    """`children(node)[step]`, without reading a module's other fields, which is slow."""
    if dataclasses.is_dataclass(node) and not isinstance(node, type) and step in _field_names(node):
        return getattr(node, str(step))
    return children(node)[step]


def scalars_in(node: Any, steps: Steps = ()) -> Iterator[tuple[Steps, Numbers]]:
    """Each real number in or below `node`, whose own path is `steps`."""
    if isinstance(node, float) or is_array(node) and np.issubdtype(node.dtype, np.floating):
        yield from (((*steps, *index), node[index] if index else node) for index in np.ndindex(np.shape(node)))
    for step, child in children(node).items():
        yield from scalars_in(child, (*steps, step))


def value_at(node: Any, steps: Steps) -> Any:
    """What the path leads to. It raises `LookupError` if it leads nowhere."""
    if not steps:
        return node
    if not is_array(node):
        return value_at(_child(node, steps[0]), steps[1:])
    if len(steps) > node.ndim or not all(step in range(size) for step, size in zip(steps, node.shape, strict=False)):
        raise IndexError(steps)
    return node[steps]


def with_value(node: Any, steps: Steps, value: Any) -> Any:
    """A copy with `value` at the end of the path, unchecked. An array becomes one of floats."""
    if not steps:
        return value
    if is_array(node):
        chosen: Any = np.zeros(node.shape, bool)
        chosen[steps] = True
        return namespace(node, value).where(chosen, value, 1.0 * node)
    step = steps[0]
    if isinstance(node, tuple | list):
        entries = dict(children(node))
        entries[step] = with_value(entries.get(step), steps[1:], value)
        return type(node)(*entries.values()) if hasattr(node, "_fields") else type(node)(entries.values())
    other = shallow_copy(node)
    if isinstance(node, dict):
        other[step] = with_value(node.get(step), steps[1:], value)
    else:
        object.__setattr__(other, str(step), with_value(getattr(node, str(step), None), steps[1:], value))
    return other


def shallow_copy(node: Tree) -> Tree:
    """`copy.copy`, which for a module would never let go: Equinox holds each new one until its `__init__` has run."""
    if not isinstance(node, eqx.Module):
        return copy.copy(node)
    other = object.__new__(type(node))
    vars(other).update(vars(node))
    return other


def check_name(name: str, known: Iterable[str], complaint: str) -> None:
    """Refuse an unknown name, and suggest the nearest."""
    known = list(known)
    if name not in known:
        nearest = difflib.get_close_matches(str(name).lower(), known, n=1, cutoff=0.5)
        listed = ", ".join([*known[:_MOST_LISTED], "…"] if len(known) > _MOST_LISTED else known)
        hint = f"did you mean {nearest[0]!r}?" if nearest else f"choose from {listed}." if known else "there are none."
        raise ValueError(f"{complaint} {name!r}; {hint}")
