"""`--model`: a name in the catalogue, or a user's own class. Nowhere else does a command run a user's file."""

import contextlib
import runpy
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

from twistjax._core.paths import check_name
from twistjax._models.catalogue import Kind, model_named
from twistjax._models.mechanics import NonholonomicVehicle


def model_of_flag(text: str, base: type = NonholonomicVehicle) -> Kind:
    """From `NAME` or `FILE.py:Class`, which must be a subclass of `base`."""
    source, colon, name = text.rpartition(":")
    if text.endswith(".py"):
        raise ValueError(f"--model needs the class too, as in {text}:MyVehicle.")
    if not colon:
        return model_named(text)
    file = Path(source)
    file.open("rb").close()  # so that a file which cannot be read is reported as any other
    try:
        with _beside(file):
            names = runpy.run_path(str(file), run_name=file.stem)
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(file)]
        place = f"{file}, line {lines[-1]}" if lines else str(file)
        raise ValueError(f"{place}: {type(error).__name__}: {error}") from None
    vehicles = [key for key, value in names.items() if isinstance(value, type) and issubclass(value, base)]
    if name in names and name not in vehicles:
        raise ValueError(f"{name} in {file} is not a subclass of twistjax.{base.__name__}.")
    check_name(name, vehicles, f"{file} has no vehicle")
    return names[name]


@contextlib.contextmanager
def _beside(file: Path) -> Iterator[None]:
    """Let the file import its neighbours, as it could if it were run."""
    sys.path.insert(0, folder := str(file.absolute().parent))
    before = set(sys.modules)
    try:
        yield
    finally:
        sys.path.remove(folder)
    for name in sys.modules.keys() - before:
        if _lies_in(sys.modules[name], Path(folder, name.partition(".")[0])):
            _send_with_tasks(sys.modules[name])


def _lies_in(module: ModuleType, place: Path) -> bool:
    """Whether the module is the file `place`.py, or part of the package `place`."""
    files = [getattr(module, "__file__", None) or "", *getattr(module, "__path__", ())]
    return any(Path(file) == place.with_suffix(".py") or Path(file).is_relative_to(place) for file in files)


def _send_with_tasks(module: ModuleType) -> None:
    """A Dask worker cannot import a neighbour, so its code travels with the model's."""
    with contextlib.suppress(ImportError):  # without Dask there are no workers
        import cloudpickle

        cloudpickle.register_pickle_by_value(module)
