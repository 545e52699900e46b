"""Write a vehicle file."""

from pathlib import Path

from twistjax._models.vehicle import LINK_MASSES, MEANINGS, UNITS, Vehicle


def write_vehicle(vehicle: Vehicle, path: Path, heading: str) -> None:
    """Every field with its unit and meaning, and with all its digits, so that it reads back exactly."""

    def line(name: str) -> str:
        entry = f"{name} = {float(getattr(vehicle, name))!r}"
        return f"{entry:<30}  # [{UNITS[name].replace('²', '^2')}] {MEANINGS[name]}"

    optional = ("steering_com", *LINK_MASSES)
    lines = [f"# {heading}", "# SI units. Give numbers alone, with a decimal point.", ""]
    lines += [line(name) for name in UNITS if name not in optional]
    lines += ["", "# Optional. A mass or an inertia that is left out is zero.", *map(line, optional)]
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
