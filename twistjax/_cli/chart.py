"""`twistjax chart`."""

from pathlib import Path

from twistjax import plot
from twistjax._chart.chart import regime_chart
from twistjax._cli.inputs import model_for, named, numbers, read_vehicle
from twistjax._cli.outputs import drafts
from twistjax._study import figures


def run(
    file: Path | None, ranges: list[str], cells: int | None, out: Path, overrides: list[str] | None, model: str | None
) -> None:
    vehicle = read_vehicle(file, overrides, model)
    texts = named("--range", ranges, "NAME=LOW:HIGH", type(vehicle))
    if len(texts) != 2:
        raise ValueError("A chart needs --range twice, as in --range delta=0.02:0.4 --range omega=3:12.")
    bounds = {name: numbers(name, text, "LOW:HIGH") for name, text in texts.items()}
    system = model_for(vehicle, bounds)
    with drafts("chart", out, "chart", [file]) as files:
        chart = regime_chart(system, {name: (low, high) for name, (low, high) in bounds.items()}, cells=cells)
        files.save(chart)
        figure, (ax,) = figures.panels()
        plot.regime_chart(chart, ax=ax)
        files.draw(figure)
        print(chart)
