"""The parameters that the page offers, and the range of each."""

import math
from typing import NamedTuple

from twistjax._core.parameters import frequency_name, ready_to_vary, scalar_parameters
from twistjax._core.paths import steps_of
from twistjax._core.system import ForcedSystem
from twistjax._explorer.names import titled
from twistjax._models.rotor_car import RotorCar
from twistjax._models.vehicle import Vehicle
from twistjax._study.gait import diagram_range

MOST_KNOBS = 60
_STEPS = 200  # across a slider, at least
_WIDTH = 4.0  # a slider reaches this multiple of its first value
_SIZES = 1e-100, 1e100  # of a value that a slider can be made for
_OVERTONES = [f"overtones.{wave}{order}" for order in (2, 3) for wave in ("sin", "cos")]
# How far the slider of a part that is absent goes, in the vehicle's own unit for it. For any other it is 1.
_REACH = {"body_inertia": 0.05, "steering_mass": 0.2, "steering_inertia": 0.005, "steering_damping": 0.2}
_REACH |= {"dry_resistance": 0.1, "rotor_position": 0.5, "delta": 0.5, "overtones": 0.2}


class Knob(NamedTuple):
    """A parameter by its path, with a range around `value` whose ends are whole numbers of `step`."""

    name: str
    title: str
    value: float
    low: float
    high: float
    step: float

    def rounded(self, value: float) -> float:
        """The nearest position of the slider."""
        return min(max(_decimal(round(value / self.step) * self.step), self.low), self.high)


def knobs_of(system: ForcedSystem) -> dict[str, Knob]:
    """The first of the parameters, led by the frequency and a car's rotor position."""
    if isinstance(system, Vehicle) and "overtones" in system._optional:
        system = ready_to_vary(system, *_OVERTONES)
    values, frequency = scalar_parameters(system), frequency_name(system)
    leading = [frequency, system._position] if isinstance(system, RotorCar) else [frequency]
    names = [name for name in dict.fromkeys([*leading, *values]) if name is not None][:MOST_KNOBS]
    return {name: knob_at(system, name, float(values[name]), name == frequency) for name in names}


def knob_at(system: ForcedSystem, name: str, value: float, sets_period: bool) -> Knob:
    """With the range that suits this value, which for the frequency must be the system's own."""
    if value and not _SIZES[0] < abs(value) < _SIZES[1]:
        raise ValueError(f"{name} must be 0 or between {_SIZES[0]:g} and {_SIZES[1]:g} in size, not {value:g}.")
    low, high = diagram_range(system, name) if sets_period else _range(system, name, value)
    step = 10.0 ** math.floor(math.log10((high - low) / _STEPS))
    low, high = (_decimal(round(end / step) * step) for end in (low, high))
    return Knob(name, titled(system, name), value, low, high, step)


def _range(system: ForcedSystem, name: str, value: float) -> tuple[float, float]:
    field = _field(name)
    has_no_sign = field in system._not_negative
    if value and (field != "overtones" or not isinstance(system, Vehicle)):
        low, high = sorted([0.0 if has_no_sign else value / _WIDTH, value * _WIDTH])
        return low, high
    reach = float(system._scale(field)) * _REACH.get(field, 1.0) if isinstance(system, RotorCar) else 1.0
    reach = max(reach, 2 * abs(value))
    return 0.0 if has_no_sign else -reach, reach


def _field(name: str) -> str:
    return str(steps_of(name)[0])


def _decimal(value: float) -> float:
    """Without the rounding error of a product."""
    return float(f"{value:.12g}") + 0.0
