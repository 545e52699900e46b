"""The figures, tables and page of `twistjax fit`."""

import csv
from collections.abc import Sequence
from html import escape
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from twistjax._files.tables import as_text
from twistjax._fitting.noise import OUTLIER
from twistjax._fitting.result import Fit
from twistjax._study import figures, report
from twistjax._study.fit_summary import (
    correlation_table,
    fit_verdict,
    fixed_table,
    runs_table,
    signals_table,
    values_table,
)
from twistjax._study.wording import Summary
from twistjax.plot._style import BLUE, GREEN, RED, label, legend_once

_MOST_POINTS = 5000  # that are drawn of one signal
_CLOSE_UP = 3  # periods


def report_names(runs: int) -> list[str]:
    """Of the files that `write_report` writes for so many runs."""
    return ["report.html", *(f"run-{number}{suffix}" for number in range(1, runs + 1) for suffix in (".csv", ".png"))]


def write_report(fit: Fit, tracks: Sequence[xr.Dataset], summary: Summary, source: str, folder: Path) -> None:
    """A table and a figure for each run, and the page. `source` names the vehicle file."""
    captions = {}
    for number, (track, residuals) in enumerate(zip(tracks, fit.residuals, strict=True), start=1):
        measured = track.sel(t=residuals.t, method="nearest").assign_coords(t=residuals.t)
        _write_table(measured, residuals, folder / f"run-{number}.csv")
        figures.write(_figure(fit, measured, residuals), file := folder / f"run-{number}.png")
        captions[file] = (
            f"Run {number}, {residuals.attrs['source']}: the measured and the fitted motion, and the residuals."
        )
    headline, *rest = fit_verdict(summary)
    parts = [
        f'<header class="{"bistable" if summary["warnings"] else ""}"><h1>{escape(headline.split(". ")[0])}</h1>',
        *(f"<p>{escape(text)}</p>" for text in [*headline.split(". ", 1)[1:], *rest]),
        f'<p class="aside">Starting values: {escape(source)}</p></header>',
        "<h2>Fitted values</h2>",
        report.table(values_table(summary)),
        "<h2>Runs</h2>",
        report.table(runs_table(summary)),
        report.table(signals_table(summary)),
        *(f'<p class="aside">{escape(text)}</p>' for text in summary["notes"]),
        report.gallery(captions),
        "<h2>Correlations</h2>",
        report.table(correlation_table(summary)),
        "<h2>Fixed values</h2>",
        report.table(fixed_table(summary)),
        '<p class="aside">Each ± is one standard error. It covers the noise, and takes the model and its fixed values',
        "to be exact.",
        "For the motion from rest and after a push, give fitted.toml to twistjax analyze." * bool(summary["gait"]),
        f"Made by twistjax {escape(summary['twistjax_version'])}.</p>",
    ]
    (folder / "report.html").write_text(report.document(f"Fit of {source}", parts), encoding="utf-8", errors="replace")


def _write_table(measured: xr.Dataset, residuals: xr.Dataset, path: Path) -> None:
    columns = {"t": residuals.t.values}
    for name in map(str, residuals):
        columns |= {name: measured[name].values, f"{name}_fitted": (measured[name] - residuals[name]).values}
    with open(path, "w", newline="", encoding="utf-8") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(map(as_text, columns))
        table.writerows(map(np.ndarray.tolist, np.column_stack(list(columns.values()))))


def _figure(fit: Fit, measured: xr.Dataset, residuals: xr.Dataset) -> Figure:
    """The path, if it was tracked; and for each signal its last periods and all its residuals."""
    names, has_path = list(map(str, residuals)), "x" in residuals and "y" in residuals
    some = lambda data: data.isel(t=slice(None, None, data.sizes["t"] // _MOST_POINTS + 1))
    dots, line = (
        {"color": "0.6", "markersize": 2, "label": "measured"},
        {"color": BLUE, "linewidth": 1, "label": "fitted"},
    )
    figure = Figure(figsize=(figures.WIDTH, 0.4 + 3.2 * (len(names) + has_path)), layout="constrained")
    mosaic = [["path"]] * (2 * has_path) + [
        [f"{i} {part}"] for i in range(len(names)) for part in ("motion", "residual")
    ]
    axes, fitted = figure.subplot_mosaic(mosaic), measured - residuals  # type: ignore[arg-type]
    if has_path:
        axes["path"].plot(some(measured).x, some(measured).y, ".", **dots)  # type: ignore[arg-type]
        axes["path"].plot(some(fitted).x, some(fitted).y, **line)  # type: ignore[arg-type]
        axes["path"].set(xlabel=label(fit.system, "x"), ylabel=label(fit.system, "y"))
        axes["path"].set_aspect("equal", adjustable="datalim")
    shown = np.nan_to_num(_CLOSE_UP * residuals.attrs["period"], nan=np.inf)  # with no drive, all of it
    last = lambda data: some(data.sel(t=slice(float(data.t[-1]) - shown, None)))
    for i, name in enumerate(names):
        motion, residual, noise = axes[f"{i} motion"], axes[f"{i} residual"], residuals[name].attrs["noise"]
        motion.plot(last(measured).t, last(measured)[name], ".", **dots)  # type: ignore[arg-type]
        motion.plot(last(fitted).t, last(fitted)[name], **line)  # type: ignore[arg-type]
        motion.set(xlabel=label(fit.system, "t"), ylabel=label(fit.system, name))
        misses = some(residuals)[name]
        outliers = misses[abs(misses) > OUTLIER * noise].clip(-OUTLIER * noise, OUTLIER * noise)
        residual.plot(misses.t, misses.where(abs(misses) <= OUTLIER * noise), ".", color=GREEN, markersize=2)
        residual.plot(outliers.t, outliers, "x", color=RED, markersize=4, label="outlier" if len(outliers) else None)
        residual.axhline(0, color="black", linewidth=0.5)
        residual.set(xlabel=label(fit.system, "t"), ylabel=f"residual of\n{label(fit.system, name)}")
        legend_once(residual, loc="upper right")
    legend_once(axes["path" if has_path else "0 motion"])
    return figure
