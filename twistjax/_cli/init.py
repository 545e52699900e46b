"""`twistjax init`."""

from pathlib import Path

from twistjax._cli.inputs import read_vehicle
from twistjax._files.atomic import atomic_file
from twistjax._files.vehicles import write_vehicle


def run(file: Path, overrides: list[str] | None, force: bool) -> None:
    vehicle = read_vehicle(None, overrides)
    if file.exists() and not force:
        raise ValueError(f"{file} already exists. Give another name, or --force to replace it.")
    with atomic_file(file) as draft:
        write_vehicle(vehicle, draft, "A rotor-actuated Twistcar with passive steering.")
    print(f"Wrote {file}. Edit it, then run: twistjax analyze {file}")
