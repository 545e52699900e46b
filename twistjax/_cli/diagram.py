"""`twistjax diagram`."""

from pathlib import Path

from twistjax._bifurcations.diagram import bifurcation_diagram
from twistjax._bifurcations.results import Diagram, gaps
from twistjax._cli.gait import tell_of_gait
from twistjax._cli.inputs import check_driven, field_of, model_for, numbers, parameters_of, read_vehicle, unit_in_si
from twistjax._cli.outputs import drafts, print_table
from twistjax._core.parameters import dimensionless_name, frequency_name, ready_to_vary, unit_of, value_of
from twistjax._models.mechanics import NonholonomicVehicle
from twistjax._orbits.speed import mean_speed
from twistjax._study import figures


def run(
    file: Path | None,
    parameter: str | None,
    bounds: str | None,
    out: Path,
    overrides: list[str] | None,
    model: str | None,
) -> None:
    vehicle = read_vehicle(file, overrides, model)
    check_driven(vehicle)
    name = _parameter(vehicle, parameter)
    system = ready_to_vary(model_for(vehicle, [name]), name)
    own = float(value_of(system, name))
    if bounds is None and own == 0:
        raise ValueError(f"{name} is 0, so it has no default range. Give one with --range LOW:HIGH.")
    low, high = sorted([own / 2, own * 2]) if bounds is None else numbers("--range", bounds, "LOW:HIGH")
    with drafts("diagram", out, "diagram", [file]) as files:
        diagram = bifurcation_diagram(system, name, (low, high))
        files.save(diagram)
        files.draw(figures.diagram(diagram))

        field, size = field_of(vehicle, name), unit_in_si(vehicle, name)
        unit = unit_of(vehicle, field) or "its own unit"
        if field != name:
            print(
                f"{name} is dimensionless, and this vehicle's is {own:.4g}. The range {low:g} to {high:g} is "
                f"{low * size:.4g} to {high * size:.4g} {unit}. For a range in {unit}, use --parameter {field}."
            )
        _print_bifurcations(diagram, size, unit)
        for gap in gaps(diagram):
            print(gap)
        has_mirror = any(branch.symmetric for branch in diagram.branches)
        for number, branch in enumerate(diagram.branches):
            shape = "symmetric, " if branch.symmetric else "asymmetric, " if has_mirror else ""
            print(f"Branch {number} ({shape}{len(branch.values)} points): {'; '.join(dict.fromkeys(branch.ends))}.")
        tell_of_gait(vehicle)


def _parameter(vehicle: NonholonomicVehicle, given: str | None) -> str:
    if given is not None:
        return parameters_of(type(vehicle))("--parameter", given)
    if name := dimensionless_name(vehicle, frequency_name(vehicle)):
        return name
    raise ValueError("No parameter sets this vehicle's period. Choose one with --parameter.")


def _print_bifurcations(diagram: Diagram, size: float, unit: str) -> None:
    if not diagram.bifurcations:
        print(f"No bifurcation for {diagram.parameter} from {diagram.bounds[0]:g} to {diagram.bounds[1]:g}.")
        return
    steers = "phi" in diagram.system.state_names
    title = "mean steering angle [rad]" if steers else "mean speed"
    rows = [["bifurcation", diagram.parameter, f"in {unit}", title]]
    for point in diagram.bifurcations:
        has_no_criticality = point.kind in ("fold", "grazing")
        kind = point.kind if has_no_criticality else f"{'sub' if point.subcritical else 'super'}critical {point.kind}"
        shown = point.orbit.mean["phi"] if steers else mean_speed(point.orbit)
        rows.append([kind, f"{point.value:.7g}", f"{point.value * size:.7g}", f"{shown:+.4f}"])
    print_table(rows)
