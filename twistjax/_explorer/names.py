"""The plain name, the unit and the tooltip of each parameter and signal."""

from twistjax._core.parameters import unit_of
from twistjax._core.paths import steps_of
from twistjax._core.system import ForcedSystem
from twistjax._models.catalogue import MODELS, name_of_model
from twistjax._models.quantities import described
from twistjax.plot._style import plain_name

# What the package's own models mean by these names. A parameter's field states its own meaning.
_MEANINGS = {
    "phi": "of the front link to the body, positive to the left",
    "psi": "of the rotor to the body",
    "sigma": "how fast the body turns, positive to the left",
    "theta": "the direction in which the body points",
    "v": "along the body, positive forward",
    "w": "across the body, positive to the left",
    "a1": "between the rear link and the middle one",
    "a2": "between the middle link and the front one",
    "power": "what the motors put in",
    "alpha": "half the rear track, in body lengths",
    "beta": "how far the front wheel trails the steering joint, in body lengths",
    "delta": "how far the rotor is ahead of the rear axle, in body lengths",
    "eta": "the rotor's moment of inertia, over its mass times the body length squared",
    "omega": "of the rotor's swing, in units of the rolling resistance over the rotor's mass",
    "amplitude": "of the drive",
}
_BY_WORD = {
    "torque": "what the motor must give",
    "lateral_force": "the sideways force of the ground on those wheels",
    "joint": "between two neighbouring links",
}


def title_of(system: ForcedSystem) -> str:
    """A library vehicle's name in words, or else that of the user's class."""
    name = name_of_model(type(system))
    return name.replace("-", " ").capitalize() if name in MODELS else name


def titled(system: ForcedSystem, name: str, form: str = "{}") -> str:
    """Its plain name, put into the `form`, and then its unit if it has one."""
    unit = unit_of(system, name)
    return form.format(plain_name(system, name)) + ("" if unit in (None, "1") else f" [{unit}]")


def tooltip(system: ForcedSystem, name: str) -> str:
    """What it means, if that is known, and what files and code call it."""
    meaning = described(type(system), "meaning").get(str(steps_of(name)[0]))
    if meaning is None and unit_of(system, name) is not None:
        meaning = _MEANINGS.get(name) or next((text for word, text in _BY_WORD.items() if word in name), None)
    words = plain_name(system, name)
    sentence = words if meaning is None else f"{words}{'' if meaning.startswith('of ') else ':'} {meaning}"
    return f"{sentence}. In files and code it is {name}."
