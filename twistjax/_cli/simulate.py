"""`twistjax simulate`."""

from pathlib import Path

import numpy as np

from twistjax._cli.gait import tell_of_gait
from twistjax._cli.inputs import read_vehicle
from twistjax._cli.outputs import drafts, print_table
from twistjax._cli.schedule import Tables, read_schedule
from twistjax._core.moving import with_values
from twistjax._core.parameters import frequency_name, unit_of
from twistjax._models.derived import jitted
from twistjax._models.mechanics import NonholonomicVehicle
from twistjax._models.vehicle_file import parse_number
from twistjax._orbits.path import path
from twistjax._orbits.trajectory import MAX_PERIODS, simulate
from twistjax._study import figures
from twistjax._tracing.drive import drive
from twistjax.plot._animation import animation

_SAMPLES = 64  # in a period


def run(
    file: Path | None,
    start: str | None,
    duration: float,
    out: Path,
    overrides: list[str] | None,
    model: str | None,
    animate: bool,
    schedule: Path | None,
    ramp: list[str] | None,
) -> None:
    vehicle = read_vehicle(file, overrides, model)
    tables = read_schedule(vehicle, schedule, ramp, duration)
    first = {name: float(np.interp(0.0, *table)) for name, table in tables.items()}
    frequency = frequency_name(vehicle)
    is_still = frequency is not None and first.get(frequency) == 0
    if frequency is not None and is_still:  # a vehicle needs a period, so it gets the schedule's shortest
        first[frequency] = float(tables[frequency][1].max())
    vehicle = vehicle.replace(**first)
    state = _start(vehicle, start, is_still)
    period = float(vehicle.period)
    if not 0 < duration <= MAX_PERIODS * period:
        raise ValueError(
            f"--duration must be above 0 and within the limit of {MAX_PERIODS:,} periods of {period:.4g} s."
        )
    pictures = (".png", ".gif") if animate else (".png",)
    with drafts("simulate", out, "simulation", [file, schedule], beside=pictures) as files:
        samples = _samples_per_period(vehicle, tables)
        trajectory = simulate(vehicle, state, duration / period, samples_per_period=samples, schedule=tables)
        route = path(trajectory)
        files.save(route)
        files.draw(figures.motion(route))
        if animate:
            animation(route, files.path(".gif"))
        rows = [
            ["end position", f"x = {route.x[-1]:.4g} m, y = {route.y[-1]:.4g} m, heading {route.theta[-1]:.4g} rad"]
        ]
        for name in (name for name in route.outputs if name not in ("power", "v")):
            rows.append([f"peak {name.replace('_', ' ')}", f"{route.peak[name]:.4g} {unit_of(vehicle, name) or ''}"])
        print_table([*rows, ["estimated error", f"{route.error:.1e} in the states and the position"]])
        if not tables:
            tell_of_gait(vehicle)
        if vehicle._hints().starts_at_zero and not any(state) and not is_still and _is_moving_at_first(vehicle):
            print("The start 0,0,0 has the rotor already turning. For a vehicle that stood still, use --start rest.")


def _is_moving_at_first(vehicle: NonholonomicVehicle) -> bool:
    _, velocities, _ = jitted(drive, vehicle, np.zeros(()))
    return bool(np.asarray(velocities).any())


def _samples_per_period(vehicle: NonholonomicVehicle, tables: Tables) -> int:
    """Enough for the shortest period on the schedule."""
    ends = (with_values(vehicle, {name: end(values)}) for name, (_, values) in tables.items() for end in (min, max))
    with np.errstate(divide="ignore"):  # a frequency may start at zero
        shortest = min(abs(float(each.period)) for each in (vehicle, *ends))
    return round(_SAMPLES * float(vehicle.period) / shortest)


def _start(vehicle: NonholonomicVehicle, text: str | None, is_still: bool) -> list[float]:
    """`is_still` says that the drive sets out from standstill, and so with no jolt."""
    names = vehicle.state_names
    if text is None and vehicle._hints().starts_at_zero:
        return [0.0] * len(names)
    if text is None or text.strip().lower() == "rest":
        return [0.0] * len(names) if is_still else vehicle.rest().tolist()
    if not names:
        raise ValueError("This vehicle has no states, so leave out --start.")
    if text.count(",") != len(names) - 1:
        count = {1: "one number", 2: "two numbers", 3: "three numbers"}.get(len(names), f"{len(names)} numbers")
        raise ValueError(
            f"--start needs `rest`, or {count} {','.join(names).upper()} with decimal points, not {text!r}."
        )
    return [parse_number(name, part) for name, part in zip(names, text.split(","), strict=True)]
