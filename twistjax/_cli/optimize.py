"""`twistjax optimize`."""

from pathlib import Path
from typing import Any

from twistjax._cli.candidates import Candidate, comparison, figure_of
from twistjax._cli.inputs import check_driven, read_vehicle, varied_bounds
from twistjax._cli.outputs import drafts, print_table
from twistjax._cli.tolerances import read_uncertainty
from twistjax._core import printing
from twistjax._core.checks import as_count
from twistjax._design.design import Design
from twistjax._design.margins import FREQUENCY_MARGIN, without_bistability
from twistjax._files.results import save_from
from twistjax._files.vehicles import write_vehicle
from twistjax._models.catalogue import name_of_model
from twistjax._parallel.progress import stage
from twistjax._study.brief import Brief

_SAFE = f"that is not bistable, with {FREQUENCY_MARGIN:.1%} of the frequency to spare"


def run(
    file: Path | None,
    vary: list[str],
    objective: str,
    starts: int,
    out: Path,
    overrides: list[str] | None,
    model: str | None,
    uncertainty: list[str] | None,
    fit: Path | None,
    **limits: Any,
) -> None:
    vehicle = read_vehicle(file, overrides, model)
    check_driven(vehicle)
    bounds = varied_bounds(vehicle, vary)
    as_count(starts, "--starts", 1000)
    tolerances = read_uncertainty(vehicle, uncertainty, fit)
    ending = _ending_for_another(file, out)
    with drafts("optimize", out, "optimized", [file], (".toml",), (".nc", ".png", ending)) as files:
        brief = Brief(vehicle, bounds, objective, **limits)
        design = brief.best(starts, tolerances)
        goal_label = "mean speed backward [m/s]" if brief.is_backward else "mean speed [m/s]"
        if objective == "energy":
            goal_label = "minus the energy per metre [J/m]"
        before, after = Candidate.of(brief.before), Candidate.of(design.orbit)
        columns, remarks = {"before": before, "after": after}, after.warnings("This design")
        if tolerances is not None:
            exact = brief.best(starts)
            columns = {"before": before, "if built exactly": Candidate.of(exact.orbit), "after": after}
            remarks = [*_cost_of_safety(brief, design, exact), *remarks, *design._warnings_of_builds("this design")]
            remarks += columns["if built exactly"].warnings("The best design with no tolerances")
        remarks += design._flatness()
        if brief.is_backward:
            remarks.append("This vehicle runs backward, so its speed was counted backward.")
        if "floquet_margin" in design.active and limits["floquet_margin"] < 1e-3 and tolerances is None:
            remarks.append("This design is on the edge of stability. For one to build, add --bistability-margin 0.05.")
        if brief.may_creep:
            remarks.append(_without_min_speed(brief, design))
        heading = f"A {name_of_model(type(vehicle))} optimised for {objective} in {', '.join(bounds)}."
        _write(after, files.folder / files.data[0], [heading, *remarks])
        save_from(files.command, design, files.path(".nc"))

        other = files.path(ending)
        if after.found.stability == "bistable" and vehicle._hints().bistable_in:
            stage("looking for a design that is not bistable")
            if (safe := without_bistability(design, brief.goal, bounds, brief.constraints, tolerances)) is None:
                remarks.append(f"No design was found within the bounds and limits {_SAFE}.")
            else:
                columns["not bistable"] = candidate = Candidate.of(safe.orbit)
                builds = safe._warnings_of_builds("that design")
                _write(candidate, other, [heading, f"It is the best {_SAFE}.", *candidate.warnings("It"), *builds])
                remarks += [f"The best design {_SAFE}, is in {other.name}.", *candidate.warnings("That one"), *builds]
        if not other.exists() and (earlier := files.destination / other.name).exists():
            remarks.append(f"{earlier} is from an earlier run, and does not belong to this design.")
        files.draw(figure_of(design, goal_label, columns, limits["max_torque"]))

        print_table(comparison(columns, list(bounds)))
        for name, price in design.multipliers.items():
            print(f"Held back by {name}: each unit of slack gains {price:.4g} in {goal_label}.")
        print(f"First-order residual {design.residual:.1e} after {len(design.history['objective']) - 1} iterations.")
        for remark in remarks:
            print(remark)


def _cost_of_safety(brief: Brief, design: Design, exact: Design) -> list[str]:
    """`exact` is the best design with no tolerances."""
    speed, unprotected = (float(brief.speed(each.orbit)) for each in (design, exact))
    worst = f"{design.value:.4g} m/s" if brief.objective == "speed" else f"{-design.value:.4g} J/m"
    share = f"{1 - speed / unprotected:.1%} of the speed: " if unprotected > 0 else ""
    return [
        f"It meets the limits for all the tolerances. That costs {share}{speed:.4g} m/s in place of {unprotected:.4g}.",
        f"Its worst case is {worst}, at {printing.named(design.worst_case or {})}.",
    ]


def _ending_for_another(source: Path | None, out: Path) -> str:
    """Of the file for a design that is not bistable. The input may be such a file from an earlier run."""
    ending = "-not-bistable.toml"
    is_taken = source is not None and source.name in (out.stem + ending, "optimized" + ending)
    return "-not-bistable-2.toml" if is_taken else ending


def _write(candidate: Candidate, target: Path, comments: list[str]) -> None:
    """The warnings go with the file, since that is what reaches the workshop."""
    vehicle: Any = candidate.orbit.system
    write_vehicle(vehicle, target, *comments)


def _without_min_speed(brief: Brief, design: Design) -> str:
    if remark := brief.creeping(design):
        return f"{remark} To keep it moving, add --min-speed."
    return "Without --min-speed, the least energy per metre may belong to a vehicle that all but stands still."
