"""Where results and notes go."""

import contextlib
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from twistjax._files.atomic import atomic_folder, check_destination
from twistjax._files.results import save_from

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Drafts(NamedTuple):
    """Files that share a name and differ in their suffix. They appear together, once all are written."""

    command: str
    folder: Path
    destination: Path
    stem: str
    data: Sequence[str]  # the file names that were asked for

    def path(self, suffix: str) -> Path:
        return self.folder / (self.stem + suffix)

    def save(self, result: Any) -> None:
        for name in self.data:
            save_from(self.command, result, self.folder / name)

    def draw(self, figure: "Figure") -> None:
        from twistjax._study.figures import write  # Matplotlib loads slowly

        write(figure, self.path(".png"))


@contextlib.contextmanager
def drafts(
    command: str,
    out: Path,
    stem: str,
    inputs: Sequence[Path | None],
    suffixes: Sequence[str] = (".nc", ".csv"),
    beside: Sequence[str] = (".png",),
) -> Iterator[Drafts]:
    """`out` is one file with one of these suffixes, or else a folder that gets a `stem` file with each.

    `beside` has the endings of all the other files that the command may write under the same stem.
    """
    single = out.suffix.lower() in suffixes
    if not single and out.suffix[1:].isalpha() and not out.is_dir():
        raise ValueError(f"--out must be a folder or a {' or '.join(suffixes)} file, not {out.name!r}.")
    folder = out.parent if single else out
    stem = out.stem if single else stem
    data = [out.name] if single else [stem + suffix for suffix in suffixes]
    with atomic_folder(folder, command, print, named=data if single else ()) as scratch:
        check_outputs(folder, [*data, *(stem + ending for ending in beside)], inputs)
        yield Drafts(command, scratch, folder, stem, data)
        names = sorted(file.name for file in scratch.iterdir())
    print("Wrote", ", ".join(str(folder / name) for name in names))


def check_outputs(folder: Path, names: Iterable[str], inputs: Sequence[Path | None]) -> None:
    """Refuse, before any computing, each of these files that is also read or that cannot be written."""
    for name in names:
        for source in inputs:
            spare_input(folder / name, source)
        check_destination(folder / name)


def spare_input(target: Path, source: Path | None) -> None:
    """Refuse to write over a file that is read."""
    if source is not None and target.exists() and target.samefile(source):
        raise ValueError(f"{target} is the input file, which is never overwritten. Choose another --out.")


def note(text: str) -> None:
    """A line on standard error."""
    print(text, file=sys.stderr, flush=True)


def _as_shown(text: str) -> str:
    """With what the console lacks already spelled out, so that its length is right."""
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, sys.stdout.errors or "replace").decode(encoding, "replace")


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """Left-aligned columns."""
    rows = [[_as_shown(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  " + "   ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
