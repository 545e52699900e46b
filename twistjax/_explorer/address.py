"""A design as the text after the # of the page's address, and as a vehicle file that the user opens."""

from typing import Any
from urllib.parse import parse_qsl, urlencode

from twistjax._core.fields import settings
from twistjax._core.parameters import scalar_parameters
from twistjax._core.system import ForcedSystem, with_arrays
from twistjax._explorer.knobs import knobs_of
from twistjax._models.catalogue import MODELS, Recipe, checked_key, model_named, name_of_model, read_file, value_for
from twistjax._models.mechanics import NonholonomicVehicle
from twistjax._models.vehicle_file import parse_number


def address_of(system: ForcedSystem) -> str:
    """The whole of a library vehicle, so that any explorer can open it. Of another system, its sliders' values."""
    kind, chosen = type(system), {name: str(getattr(system, name)).lower() for name in _settings(system)}
    if kind in MODELS.values():
        values = {name: float(value) for name, value in scalar_parameters(system).items()}
    else:
        values = {name: knob.value for name, knob in knobs_of(system).items()}
    return urlencode([("model", name_of_model(kind)), *chosen.items(), *values.items()])


def system_at(address: str, served: ForcedSystem) -> ForcedSystem:
    """An address never runs code: it names a library vehicle, or the class of the system that is `served`."""
    entries = parse_qsl(address, keep_blank_values=True)
    model = entries.pop(0)[1] if entries and entries[0][0] == "model" else ""
    if not model or model == type(served).__name__ and type(served) not in MODELS.values():
        own: Any = type(served)
        chosen = {name: value_for(own, name, text) for name, text in entries if name in _settings(served)}
        changed = {name: value for name, value in chosen.items() if value != getattr(served, name)}
        values = {name: parse_number(name, text) for name, text in entries if name not in chosen}
        return served.replace(**changed).replace(**values)
    kind = model_named(model)
    keys = [checked_key(kind, name, "unknown parameter") for name, _ in entries]
    values = {key: value_for(kind, key, text) for key, (_, text) in zip(keys, entries, strict=True)}
    return with_arrays(Recipe(kind, values).build())


def system_in_file(name: str, data: bytes, served: ForcedSystem) -> ForcedSystem:
    """A library vehicle; or if a user's own class of vehicle is `served`, one of that class."""
    kind = type(served) if isinstance(served, NonholonomicVehicle) and type(served) not in MODELS.values() else None
    return with_arrays(read_file(name, kind, data).build())


def differences(system: ForcedSystem, base: ForcedSystem) -> dict[str, float] | None:
    """The sliders' values that turn `base` into the system. None if sliders cannot."""
    kind = type(base)
    if type(system) is not kind or any(getattr(system, name) != getattr(base, name) for name in _settings(base)):
        return None
    wanted, first = knobs_of(system), knobs_of(base)
    if wanted.keys() != first.keys():
        return None
    return {name: knob.value for name, knob in wanted.items() if knob.value != first[name].value}


def _settings(system: ForcedSystem) -> list[str]:
    """Only a vehicle's can differ from those that are served, since only a vehicle is opened from a file."""
    return list(settings(type(system))) if isinstance(system, NonholonomicVehicle) else []
