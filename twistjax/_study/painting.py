"""Draw the figures of a study, with the help of a second process if there is one."""

import contextlib
import os
import pickle
import subprocess
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

from twistjax._models.vehicle import Vehicle
from twistjax._study.findings import Findings
from twistjax._study.gait import GaitFindings

_HANDED_OVER = ("speed_map", "time_histories", "orbit")  # about as much work as the other figures and the data


@contextlib.contextmanager
def figures_drawn(
    findings: Findings | GaitFindings, folder: Path, painter: subprocess.Popen | None
) -> Iterator[dict[Path, str]]:
    """All the figures are in `folder` once the block ends. The dictionary then holds each file's caption."""
    captions: dict[Path, str] = {}
    try:
        shared = (
            isinstance(findings, Findings) and type(findings.vehicle) is Vehicle
        )  # the painter knows no other class
        theirs = _HANDED_OVER if painter is not None and shared and _hand_over(painter, findings, folder) else ()
        yield captions
        from twistjax._study.figures import of_a_study  # Matplotlib loads slowly

        figures = of_a_study(findings)
        _draw(findings, folder, [name for name in figures if name not in theirs])
        if theirs and painter is not None and painter.wait() != 0:
            _draw(findings, folder, theirs)
        captions.update({folder / f"{name}.png": caption for name, (_, caption) in figures.items()})
    finally:
        if painter is not None:  # it must not write into a folder that is being cleared away
            painter.kill()
            painter.wait()


def _hand_over(painter: subprocess.Popen, findings: object, folder: Path) -> bool:
    assert painter.stdin is not None
    try:
        with painter.stdin as pipe:
            pickle.dump((findings, folder.absolute()), pipe)
    except OSError:  # it has died
        return False
    return True


def _draw(findings: Findings | GaitFindings, folder: Path, names: Iterable[str]) -> None:
    from twistjax._study import figures

    for name in names:
        figures.write(figures.of_a_study(findings)[name][0](findings), folder / f"{name}.png")


def serve() -> None:
    """The painter's part: load the libraries, wait for the findings, draw."""
    from twistjax._study import figures  # noqa: F401

    findings, folder = pickle.load(sys.stdin.buffer)
    _draw(findings, folder, _HANDED_OVER)
    os._exit(0)  # the other process is waiting, and nothing is left to close
