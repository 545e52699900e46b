"""Read a flat TOML file of numbers, however an editor saved it, with errors that name the line and the key."""

import codecs
import math
import os
import re
import tomllib
from collections.abc import Callable, Mapping, Sequence

from twistjax._core.system import check_name

MAX_FILE_BYTES = 2**20

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What word processors put in place of quotes and the minus sign, and marks that cannot be seen.
_PLAIN = str.maketrans("“”„‘’−–", '"""\'\'--', "\ufeff\u200b\x1a")
_NUMBER = r"[+-]?(?:[0-9]+(?:_[0-9]+)*(?:\.[0-9_]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"


def read_values(
    path: str | os.PathLike,
    keys: Sequence[str],
    optional: Sequence[str],
    check: Callable[[str, float], None],
    other_names: Mapping[str, str],
) -> dict[str, float]:
    """The file's values by key. `check` may refuse a value; `other_names` maps likely mistakes to the right keys."""
    with open(path, "rb") as file:
        data = file.read(MAX_FILE_BYTES + 1)
    if len(data) > MAX_FILE_BYTES:
        raise ValueError(f"{path}: the file is too large; the limit for a vehicle file is {MAX_FILE_BYTES:,} bytes.")
    values: dict[str, float] = {}
    lines: dict[str, int] = {}
    for number, line in enumerate(re.split(r"\r*\n|\r", _decode(data).translate(_PLAIN)), start=1):
        if not (line := line.partition("#")[0].strip()):
            continue
        try:
            key, text = _split(line)
            if key in other_names and key not in keys:
                raise ValueError(f"unknown key {key!r}; the file is in SI units, so give {other_names[key]!r}.")
            check_name(key, keys, "unknown key")
            if key in values:
                raise ValueError(f"{key} is repeated; it was first given on line {lines[key]}.")
            values[key], lines[key] = parse_number(key, text), number
            check(key, values[key])
        except ValueError as error:
            raise ValueError(f"{path}, line {number}: {error}") from None
    if missing := [key for key in keys if key not in values and key not in optional]:
        raise ValueError(f"{path}: missing {', '.join(missing)}. `twistjax init` writes a complete file.")
    return values


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data.count(0) > len(data) / 8:  # UTF-16 with no mark
        encoding = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        # Keys and numbers are ASCII, so which code page it is matters only to the comments.
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252" if encoding == "utf-8" else encoding, "replace")


def _split(line: str) -> tuple[str, str]:
    key, equals, text = line.partition("=")
    if not all(character.isprintable() or character.isspace() for character in line):
        raise ValueError("this is not text. A vehicle file is plain TOML.")
    if line.startswith("["):
        raise ValueError(f"a vehicle file is flat, so remove the table heading {line[:60]!r}.")
    if not equals:
        raise ValueError(f"expected `key = number`, not {line[:60]!r}. A comment starts with #.")
    return _unquote(key).lower()[:80], text


def _unquote(text: str) -> str:
    text = text.strip()
    return text[1:-1].strip() if len(text) >= 2 and text[0] == text[-1] and text[0] in "\"'" else text


def parse_number(key: str, text: str) -> float:
    """A finite number, bare or quoted, or an error that names `key` and what is wrong with its value."""
    text = _unquote(text.translate(_PLAIN))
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
