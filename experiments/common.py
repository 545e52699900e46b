"""What the scripts share: colours, insets, and writing a figure with its data."""

import argparse
import csv
from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import twistjax as tj

BLUE, ORANGE, GREEN, RED, PURPLE = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#8E44AD"
PERIODS = 400  # of every time history, so that they share one compiled program


def panels(rows: int = 1, columns: int = 1) -> tuple[Figure, list[Axes]]:
    """A figure and its axes, lettered if there are several."""
    figure = Figure(figsize=(1.2 + 5 * columns, 0.8 + 3.6 * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for letter, ax in zip("abcd", axes if len(axes) > 1 else (), strict=False):
        ax.set_title(f"({letter})", loc="left")
        ax.set_label(letter)
    return figure, axes


def inset(ax: Axes, box: tuple[float, float, float, float]) -> Axes:
    """Small axes inside `ax`."""
    inner = ax.inset_axes(box, label=f"{ax.get_label()} inset")
    inner.tick_params(labelsize="x-small")
    return inner


def run(vehicle: tj.Vehicle, start: object = (0, 0, 0)) -> tj.Path:
    """A time history with its path; by default from rest."""
    return tj.path(tj.simulate(vehicle, start, PERIODS, samples_per_period=32))


def mark_mean(ax: Axes, route: tj.Path, values: object) -> None:
    """A red dashed line at the mean over the last period."""
    ax.plot(route.t[np.array([0, -1])], [np.mean(values[-32:])] * 2, "--", color=RED, label="steady-state mean")


def write(figure: Figure, out: Path, name: str) -> None:
    """NAME.png, NAME.pdf, and NAME.csv with a row for each point of each line."""
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / f"{name}.png", dpi=120)
    figure.savefig(out / f"{name}.pdf")
    with open(out / f"{name}.csv", "w", newline="", encoding="utf-8") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(["panel", "line", "label", "style", "x_axis", "y_axis", "x", "y"])
        for parent in figure.axes:
            for ax in (parent, *parent.child_axes):
                for number, line in enumerate(ax.lines):
                    label = "" if line.get_label().startswith("_") else line.get_label()
                    style = {"-": "solid", "--": "dashed", "-.": "dash-dotted"}.get(line.get_linestyle(), "markers")
                    axes = ax.get_xlabel() or parent.get_xlabel(), ax.get_ylabel() or parent.get_ylabel()
                    if line.get_transform() == ax.transData:
                        table.writerows(
                            [ax.get_label(), number, label, style, *axes, *point]
                            for point in line.get_xydata().tolist()
                        )


def output_folder() -> Path:
    """The folder given by `--out`."""
    parser = argparse.ArgumentParser()
    parser.add_argument("--out", type=Path, default=Path("out/paper"), help="the folder to write to")
    return parser.parse_args().out


def main(draw: Callable[[], Figure], file: str) -> None:
    """Run one script alone."""
    out = output_folder()
    write(draw(), out, Path(file).stem)
    print(f"Wrote {out / Path(file).stem}.png, .pdf and .csv")
