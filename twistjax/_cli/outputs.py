"""Where results go, and how progress is shown."""

import contextlib
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from twistjax._files.atomic import atomic_folder, check_destination
from twistjax._files.results import save


class Drafts(NamedTuple):
    """Files that share a name and differ in their suffix. They appear together, once all are written."""

    folder: Path
    stem: str
    data: Sequence[str]  # the file names that were asked for

    def path(self, suffix: str) -> Path:
        return self.folder / (self.stem + suffix)

    def save(self, result: Any) -> None:
        for name in self.data:
            save(result, self.folder / name)


@contextlib.contextmanager
def drafts(out: Path, stem: str, source: Path | None, suffixes: Sequence[str] = (".nc", ".csv")) -> Iterator[Drafts]:
    """`out` is one file with one of these suffixes, or else a folder that gets a `stem` file with each."""
    single = out.suffix.lower() in suffixes
    if not single and out.suffix[1:].isalpha() and not out.is_dir():
        raise ValueError(f"--out must be a folder or a {' or '.join(suffixes)} file, not {out.name!r}.")
    folder, data = (out.parent, [out.name]) if single else (out, [stem + suffix for suffix in suffixes])
    for name in data:
        spare_input(folder / name, source)
    with atomic_folder(folder) as scratch:
        for name in data:
            check_destination(folder / name)
        yield Drafts(scratch, out.stem if single else stem, data)
        names = sorted(file.name for file in scratch.iterdir())
        for name in names:
            spare_input(folder / name, source)
    print("Wrote", ", ".join(str(folder / name) for name in names))


def spare_input(target: Path, source: Path | None) -> None:
    """Refuse to write over the vehicle file."""
    if source is not None and target.exists() and target.samefile(source):
        raise ValueError(f"{target} is the input file, which is never overwritten. Choose another --out.")


@contextlib.contextmanager
def progress_bar(title: str, total: int) -> Iterator[Callable[[int], None]]:
    """A bar on standard error. The function that it yields advances it."""
    with Progress(*Progress.get_default_columns(), MofNCompleteColumn(), console=Console(stderr=True)) as bar:
        task = bar.add_task(title, total=total)
        yield lambda count: bar.advance(task, count)


def note(text: str) -> None:
    """A line on standard error."""
    print(text, file=sys.stderr, flush=True)


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """Left-aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  " + "   ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
