"""A vehicle file, which is TOML of numbers, and the numbers that people type."""

import contextlib
import json
import math
import os
import re
import tomllib
from collections.abc import Iterator
from typing import Any

import numpy as np

from twistjax._core.text import PLAIN, encoding_of

MAX_FILE_BYTES = 2**20

# Format 1 may have a dictionary's key with a symbol and no quotes, as in `gains.k/m = 1.0`. TOML needs them.
_SYMBOL_IN_KEY = re.compile(r"""^\w+\.(?=[\w.-]*[^\w\s.-])[^\s"'\[=]+(?= = )""", re.ASCII)
_NUMBER = r"[+-]?(?:[0-9]+(?:_[0-9]+)*(?:\.[0-9_]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"


@contextlib.contextmanager
def errors_in(place: str | os.PathLike) -> Iterator[None]:
    """An error in the block starts with this file or line."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None


def read_toml(path: str | os.PathLike, data: bytes | None = None) -> dict[str, Any]:
    """If the file's `data` are given, the path only names it in errors."""
    if data is None:
        with open(path, "rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    with errors_in(path):
        if len(data) > MAX_FILE_BYTES:
            raise ValueError(f"the file is too large; the limit for a vehicle file is {MAX_FILE_BYTES:,} bytes.")
        lines = re.split(r"\r*\n|\r", data.decode(encoding_of(data)).translate(PLAIN))
    try:
        return tomllib.loads("".join(_SYMBOL_IN_KEY.sub(lambda key: json.dumps(key[0]), line) + "\n" for line in lines))
    except RecursionError:
        raise ValueError(f"{path}: its brackets are nested too deeply.") from None
    except tomllib.TOMLDecodeError as error:
        fault, _, place = str(error).rpartition(" (at ")
    if not (found := re.match(r"line (\d+)", place)):
        raise ValueError(f"{path}: a bracket or a quote is never closed.")
    with errors_in(f"{path}, line {found[1]}"):
        raise ValueError(_cause(lines[int(found[1]) - 1], fault))


def _cause(line: str, fault: str) -> str:
    """What is wrong with a line that is not TOML. The parser's `fault` names neither the key nor the likely slip."""
    key, equals, text = (part.strip() for part in line.partition("#")[0].partition("="))
    key = key[:80]
    if fault == "Unclosed array":
        return "an array on this line or above it lacks a comma or its closing bracket."
    if fault.startswith("Cannot"):
        return f"{key} is repeated."
    if not equals or text.startswith(("[", "{")):
        return f"expected `key = number`, not {line.strip()[:60]!r}: {fault}. A comment starts with #."
    if not re.fullmatch(r"[\w.-]+|\".*\"", key, re.ASCII):
        return f'a key with a space, a bracket or a symbol needs quotes, as in "{key}".'
    if key.lower() == "model":
        return 'the model\'s name needs quotes, as in model = "snake".'
    if text.lower() in ("true", "false"):
        return f"write {key} = {text.lower()}, in lower case."
    try:
        return f"TOML does not take the number {text[:40]!r}. Write {key} = {parse_number(key, text)!r}."
    except ValueError as error:
        return str(error)


def entries_of(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Each dotted key with the text of its value, as `--set` would give them."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from entries_of(value, f"{prefix}{key}.")
        else:
            yield prefix + key, str(value)


def _unquote(text: str) -> str:
    text = text.strip()
    return text[1:-1].strip() if len(text) >= 2 and text[0] == text[-1] and text[0] in "\"'" else text


def parse_value(key: str, text: str) -> Any:
    """A number, or an array of them in square brackets."""
    if not text.strip().startswith("["):
        return parse_number(key, text)
    try:
        array = np.array(tomllib.loads(f"value = {text}")["value"])
    except (ValueError, RecursionError):
        array = np.array(None)
    if array.dtype.kind not in "fi" or not np.isfinite(array).all():
        raise ValueError(f"{key} must be finite numbers such as [1.0, 2.5], not {text.strip()[:40]!r}.")
    return array.astype(float)


def parse_setting(key: str, text: str, kind: type) -> int | bool:
    """A truth value if `kind` is bool, or else a whole number."""
    if kind is bool:
        if (word := _unquote(text).lower()) not in ("true", "false"):
            raise ValueError(f"{key} must be true or false, not {word[:40]!r}.")
        return word == "true"
    if (value := parse_number(key, text)) % 1:
        raise ValueError(f"{key} must be a whole number, not {value:g}.")
    return int(value)


def parse_number(key: str, text: str) -> float:
    """A finite number, bare or quoted, or an error that names `key` and what is wrong with its value."""
    text = _unquote(text.translate(PLAIN))
    shown = repr(text[:40])
    if re.fullmatch(_NUMBER, text) or re.fullmatch(r"[+-]?(nan|inf|infinity)", text, re.IGNORECASE):
        value = float(text.replace("_", ""))
        if not math.isfinite(value):
            raise ValueError(f"{key} must be a finite number, not {shown}.")
        return value
    if not text:
        raise ValueError(f"{key} has no value.")
    if re.match(r"[+-]?[0-9.]*,[0-9]", text):
        raise ValueError(f"{key} has a comma in {shown}. Use a decimal point, and no thousands separator.")
    if re.fullmatch(rf"{_NUMBER}\s*([^\W\d_]|[°%\[(]).*", text[:200]):
        raise ValueError(f"{key} has a unit or other text after the number in {shown}. Give the SI value alone.")
    raise ValueError(f"{key} must be a number, not {shown}.")
