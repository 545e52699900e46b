"""The text of a vehicle file, which is TOML of numbers, however an editor saved it."""

import contextlib
import math
import os
import re
import tomllib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from twistjax._core.text import PLAIN, encoding_of

MAX_FILE_BYTES = 2**20

_LONGEST_KEY = 80
_NUMBER = r"[+-]?(?:[0-9]+(?:_[0-9]+)*(?:\.[0-9_]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"


class Entry(NamedTuple):
    """A key with the text of its value. Under a `table` heading, the key starts with that."""

    line: int
    key: str
    text: str
    table: str = ""


@contextlib.contextmanager
def on_line(path: str | os.PathLike, number: int) -> Iterator[None]:
    """An error in the block names the file and the line."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}, line {number}: {error}") from None


def read_entries(path: str | os.PathLike, data: bytes | None = None) -> list[Entry]:
    """In the file's order. If its `data` are given, the path only names it in errors."""
    if data is None:
        with open(path, "rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    if len(data) > MAX_FILE_BYTES:
        raise ValueError(f"{path}: the file is too large; the limit for a vehicle file is {MAX_FILE_BYTES:,} bytes.")
    entries: list[Entry] = []
    table = ""
    text = data.decode(encoding_of(data), "replace").translate(PLAIN)
    for number, line in enumerate(re.split(r"\r*\n|\r", text), start=1):
        if not (line := line.partition("#")[0].strip()):
            continue
        with on_line(path, number):
            if not all(character.isprintable() or character.isspace() for character in line):
                raise ValueError("this is not text. A vehicle file is plain TOML.")
            if entries and "=" not in line and entries[-1].text.count("[") > entries[-1].text.count("]"):
                entries[-1] = entries[-1]._replace(text=f"{entries[-1].text} {line}")
            elif line.startswith("["):
                table = _unquote(line.strip("[]"))[:_LONGEST_KEY]
            else:
                entries += [
                    Entry(number, f"{table}.{key}" if table else key, text, table) for key, text in _split(line)
                ]
    return entries


def _split(line: str) -> list[tuple[str, str]]:
    """The key and the text, or those of each entry of an inline table."""
    key, equals, text = line.partition("=")
    if not equals:
        raise ValueError(f"expected `key = number`, not {line[:60]!r}. A comment starts with #.")
    key, text = ".".join(map(_unquote, _unquote(key).split(".")))[:_LONGEST_KEY], text.strip()
    if not (text.startswith("{") and text.endswith("}")) or "{" in text[1:]:
        return [(key, text)]
    parts = re.split(r",(?=[^,=]*=)", text[1:-1].strip().removesuffix(","))
    return [(f"{key}.{inner}", value) for part in parts if part.strip() for inner, value in _split(part)]


def _unquote(text: str) -> str:
    text = text.strip()
    return text[1:-1].strip() if len(text) >= 2 and text[0] == text[-1] and text[0] in "\"'" else text


def parse_word(text: str) -> str:
    """A name, bare or quoted."""
    return _unquote(text)[:_LONGEST_KEY]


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
        if (word := parse_word(text).lower()) not in ("true", "false"):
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
    if re.fullmatch(r"0x[0-9a-fA-F]{1,16}|0o[0-7]{1,21}|0b[01]{1,64}", text):
        return float(tomllib.loads(f"value = {text}")["value"])
    if not text:
        raise ValueError(f"{key} has no value.")
    if re.match(r"[+-]?[0-9.]*,[0-9]", text):
        raise ValueError(f"{key} has a comma in {shown}. Use a decimal point, and no thousands separator.")
    if re.fullmatch(rf"{_NUMBER}\s*([^\W\d_]|[°%\[(]).*", text[:200]):
        raise ValueError(f"{key} has a unit or other text after the number in {shown}. Give the SI value alone.")
    raise ValueError(f"{key} must be a number, not {shown}.")
