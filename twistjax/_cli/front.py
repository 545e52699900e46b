"""`twistjax front`."""

import dataclasses
from pathlib import Path
from typing import Any

from twistjax import plot
from twistjax._attractors.gait import gait_in_si
from twistjax._cli.inputs import check_driven, read_vehicle, varied_bounds
from twistjax._cli.outputs import drafts, print_table
from twistjax._core.printing import number
from twistjax._design.front import ParetoFront, pareto_front
from twistjax._orbits.speed import mean_speed
from twistjax._study import figures
from twistjax._study.brief import Brief


def run(
    file: Path | None,
    vary: list[str],
    points: int,
    out: Path,
    overrides: list[str] | None,
    model: str | None,
    **limits: Any,
) -> None:
    vehicle = read_vehicle(file, overrides, model)
    check_driven(vehicle)
    bounds = varied_bounds(vehicle, vary)
    with drafts("front", out, "front", [file]) as files:
        brief = Brief(vehicle, bounds, "speed", **limits)
        brief.before = gait_in_si(brief.vehicle)
        speed = brief.speed if brief.is_backward else mean_speed
        front = pareto_front(speed, "power", brief.vehicle, bounds, brief.constraints, points=points)
        if brief.is_backward:
            front = dataclasses.replace(front, labels=(front.labels[0], "mean speed backward [m/s]"))
        files.save(front)
        figure, (ax,) = figures.panels()
        plot.pareto_front(front, ax=ax)
        files.draw(figure)
        _print(front, "speed backward [m/s]" if brief.is_backward else "speed [m/s]")


def _print(front: ParetoFront, speed: str) -> None:
    rows = [["design", "power [W]", speed, *front.designs[0].parameters]]
    for place, (cost, design) in enumerate(zip(front.costs, front.designs, strict=True)):
        rows.append(
            [str(place + 1), *(number(value, 4) for value in (cost, design.value, *design.parameters.values()))]
        )
    print_table(rows)
    for place, design in enumerate(front.designs):
        for warning in design.warnings:
            print(f"Design {place + 1}: {warning}")
