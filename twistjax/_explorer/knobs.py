"""The parameters that the page offers, and the range of each."""

import math
from typing import NamedTuple

from twistjax._core.parameters import frequency_name, ready_to_vary, scalar_parameters
from twistjax._core.paths import steps_of
from twistjax._core.system import ForcedSystem
from twistjax._explorer.names import titled
from twistjax._models.quantities import described
from twistjax._study.findings import diagram_range

MOST_KNOBS = 60
_STEPS = 200  # across a slider, at least
_WIDTH = 4.0  # a slider reaches this multiple of its first value
_SIZES = 1e-100, 1e100  # of a value that a slider can be made for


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
    """The first of the parameters, led by the frequency and the model's main one."""
    usual_keys = described(type(system), "keys")
    entries = [f"{field}.{key}" for field in system._optional for key in usual_keys.get(field, ())]
    absent = [field for field in system._optional if getattr(system, field) is None]
    system = ready_to_vary(system, *entries, *absent)
    values = scalar_parameters(system)
    frequency = frequency_name(system)
    leading = [frequency, system._hints().main_parameter]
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
    field = str(steps_of(name)[0])
    if field in system._at_most_one:
        return 0.0, 1.0
    if (span := described(type(system), "span").get(field)) and span[0] <= value <= span[1]:
        return span
    has_no_sign = field in system._not_negative
    if value and field not in described(type(system), "keys"):
        low, high = sorted([0.0 if has_no_sign else value / _WIDTH, value * _WIDTH])
        return low, high
    reach = float(system._scale(field)) * described(type(system), "typical").get(field, 1.0)
    reach = max(reach, 2 * abs(value))
    return 0.0 if has_no_sign else -reach, reach


def _decimal(value: float) -> float:
    """Without the rounding error of a product."""
    return float(f"{value:.12g}") + 0.0
