"""`twistjax init`."""

from pathlib import Path

from twistjax._cli.inputs import check_driven, read_vehicle
from twistjax._cli.outputs import spare_input
from twistjax._core.system import ForcedSystem
from twistjax._files.atomic import atomic_file
from twistjax._files.vehicles import write_vehicle
from twistjax._models.catalogue import MODELS
from twistjax._models.mechanics import NonholonomicVehicle


def run(file: Path, overrides: list[str] | None, force: bool, model: str | None) -> None:
    vehicle = read_vehicle(None, overrides, model, ForcedSystem)
    check_driven(vehicle)
    if file.exists() and not force:
        raise ValueError(f"{file} already exists. Give another name, or --force to replace it.")
    kind = type(vehicle)
    if model is not None and ":" in model:
        spare_input(file, Path(model.rpartition(":")[0]))
    about = (kind.__doc__ or "").strip().partition("\n")[0] or f"A {kind.__name__}."
    with atomic_file(file) as draft:
        write_vehicle(vehicle, draft, about)
    command = f"analyze {file}" if isinstance(vehicle, NonholonomicVehicle) else f"fit {file} RUN --free NAME"
    print(
        f"Wrote {file}. Edit it, then run: twistjax {command}"
        + ("" if kind in MODELS.values() else f" --model {model}")
    )
