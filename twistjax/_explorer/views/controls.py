"""A slider and a number box for each parameter, and the system that they stand for."""

import math
from collections.abc import Callable
from typing import Any

import panel as pn

from twistjax._core.parameters import frequency_name, scalar_parameters, unit_of
from twistjax._core.system import ForcedSystem
from twistjax._explorer.jobs import Post
from twistjax._explorer.knobs import MOST_KNOBS, Knob, knob_at, knobs_of
from twistjax._explorer.names import tooltip
from twistjax._explorer.views.parts import STRETCHED, STYLE, box, on_change, row, text, tip
from twistjax._models.vehicle_file import parse_number
from twistjax.plot._style import plain_name


class _Slider(pn.widgets.FloatSlider):
    _priority_changes = ["value"]  # Panel would otherwise hold each move back by 50 ms


def shown(value: float) -> str:
    """A value in its box."""
    return f"{value:.6g}"


def setting(system: ForcedSystem, name: str, value: float) -> str:
    """As in "rotor position = 0.06 m"."""
    unit = unit_of(system, name)
    return f"{plain_name(system, name)} = {shown(value)}" + ("" if unit in (None, "1") else f" {unit}")


class Controls:
    """`changed` is called once `system` is another, and `refused` with the reason when a value cannot be taken.

    `finished` is called after each whole move: for a slider, when it is let go.
    """

    def __init__(
        self, system: ForcedSystem, post: Post, changed: Callable[[], None], refused: Callable[[str], None]
    ) -> None:
        self.system = self._first_system = system
        self.knobs = self._first_knobs = knobs_of(system)
        self.finished: Callable[[], None] = lambda: None
        self._changed, self._refused, self._frequency = changed, refused, frequency_name(system)
        self._widgets = {name: self._widgets_of(knob, post) for name, knob in self.knobs.items()}
        help_on = lambda name: pn.widgets.TooltipIcon(value=tip(tooltip(system, name)), margin=0)
        rows = [row(*widgets, help_on(name)) for name, widgets in self._widgets.items()]
        count = len(scalar_parameters(system))
        more = f"These are the first {MOST_KNOBS} of {count} parameters." if count > MOST_KNOBS else ""
        self.view = box("controls", *rows, text(note=more))

    def changes(self) -> dict[str, float]:
        """The values that differ from the first."""
        return self._changes(self.knobs)

    def titles(self) -> dict[str, str]:
        """Of the parameters, by name."""
        return {name: knob.title for name, knob in self.knobs.items()}

    def apart_from(self, *names: str) -> tuple:
        """What tells this position from any other, if these parameters' values do not count but their ranges do."""
        values = tuple(knob.value for name, knob in self.knobs.items() if name not in names)
        return values, *((name, self.knobs[name].low, self.knobs[name].high) for name in names)

    def set(self, values: dict[str, float]) -> None:
        """Move to these values. A slider keeps a range that was stretched, unless the value fits its first one."""
        self._move(values, self._first_knobs, self.knobs)
        self.finished()

    def restore(self, changes: dict[str, float]) -> None:
        """Move to the first values, except for these."""
        self._move({name: knob.value for name, knob in self._first_knobs.items()} | changes, self._first_knobs)

    def _move(self, values: dict[str, float], *ranges: dict[str, Knob]) -> None:
        """Each slider takes the first of the `ranges` that holds its value, or else a new one."""
        values = {name: value for name, value in values.items() if not self._is_settled(name, value, ranges[0])}
        try:
            system, knobs = self.system.replace(**values), dict(self.knobs)
            for name, value in values.items():
                fitting = [each[name] for each in ranges if each[name].low <= value <= each[name].high]
                knob = fitting[0] if fitting else knob_at(system, name, value, name == self._frequency)
                knobs[name] = knob._replace(value=value)
        except Exception as error:  # a user's own check may raise anything
            self._refuse(str(error), list(values))
            return
        if knobs != self.knobs:
            self.system, self.knobs = self._first_system.replace(**self._changes(knobs)), knobs
            for name in values:
                self._show(name)
            self._changed()

    def _is_settled(self, name: str, value: float, wanted: dict[str, Knob]) -> bool:
        return self.knobs[name] == wanted[name]._replace(value=value)

    def _changes(self, knobs: dict[str, Knob]) -> dict[str, float]:
        return {name: knob.value for name, knob in knobs.items() if knob.value != self._first_knobs[name].value}

    def _refuse(self, reason: str, names: list[str]) -> None:
        for name in names:
            self._show(name)
        kept = " and ".join(f"{name} stays at {shown(self.knobs[name].value)}" for name in names)
        self._refused(f"{reason} So {kept}.")

    def _show(self, name: str) -> None:
        knob, (slider, number) = self.knobs[name], self._widgets[name]
        value = slider.value if self._is_at(name, slider.value) else knob.value  # an echo would tug at the handle
        slider.param.update(start=knob.low, end=knob.high, step=knob.step, value=value)
        number.value = shown(knob.value)

    def _is_at(self, name: str, value: float) -> bool:
        return math.isclose(value, self.knobs[name].value, rel_tol=0, abs_tol=1e-9 * self.knobs[name].step)

    def _widgets_of(self, knob: Knob, post: Post) -> tuple[Any, Any]:
        name, ends = knob.name, {"start": knob.low, "end": knob.high, "step": knob.step, "value": knob.value}
        slider: Any = _Slider(label=knob.title, **ends, show_value=False, stylesheets=STYLE, **STRETCHED)
        slider.margin = 0, 8
        number: Any = pn.widgets.TextInput(value=shown(knob.value), placeholder=name, width=92, margin=0)
        on_change(slider, post, lambda: self._slid(name, slider.value))
        on_change(slider, post, lambda: self._let_go(name, slider.value), "value_throttled")
        on_change(number, post, lambda: self._typed(name, number.value))
        return slider, number

    def _slid(self, name: str, value: float) -> None:
        if not self._is_at(name, value):
            self._move({name: self.knobs[name].rounded(value)}, self.knobs)  # the range stays while the handle is held

    def _let_go(self, name: str, value: float) -> None:
        self._slid(name, value)
        self.set({name: self.knobs[name].value})

    def _typed(self, name: str, entry: str) -> None:
        if entry == shown(self.knobs[name].value):
            return
        try:
            value = parse_number(name, entry.strip())
        except ValueError as error:
            self._refuse(str(error), [name])
        else:
            self._move({name: value}, self._first_knobs)
            self.finished()
