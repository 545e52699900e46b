"""The form that asks for the best design."""

from typing import Any

import panel as pn

from twistjax._explorer.jobs import Post
from twistjax._explorer.search import Wish, best, goals, limits_of
from twistjax._explorer.views.controls import Controls, setting
from twistjax._explorer.views.parts import STRETCHED, box, button, choice, entry, on_change, row
from twistjax._explorer.views.request import RequestCard
from twistjax._models.vehicle_file import parse_number

_BOUND = "An end of the range in which the best value is sought."
_TOLERANCE = "How far a build may be off, either way. The design keeps its limits for all such builds."


def _number(box: Any, otherwise: float | None = None) -> Any:
    return parse_number(box.label, box.value.strip()) if box.value.strip() else otherwise


class DesignCard(RequestCard):
    """Its result is in the sliders."""

    def __init__(self, controls: Controls, post: Post) -> None:
        self._controls, system = controls, controls.system
        self._post = post
        goal = self._goal = choice("find", "What the design is to be best at. It is always kept stable.", goals(system))
        first = system._hints().main_parameter or next(iter(controls.knobs))
        self._varied = self._some("by varying", "The parameters that you can choose.", [first], post)
        self._uncertain = self._some("with tolerances on", "The parameters that may be off in a build.", [], post)
        self._bounds: dict[str, list[Any]] = {}
        self._tolerances: dict[str, Any] = {}
        self._boxes = box("menus")
        self._list_boxes()
        words = "A limit that the design must keep."
        self._limits = {name: entry(title, words, "no limit") for name, title in limits_of(system).items()}
        self._not_bistable = pn.widgets.Checkbox(
            label="no push may end the gait", value=True, visible=bool(system._hints().bistable_in)
        )
        search = button(
            "Move to the best design", "Search from the sliders' values, and move them.", post, self._search
        )
        form = [self._boxes, box("menus", *self._limits.values()), row(search, self._not_bistable)]
        super().__init__("The best design", post, [goal, self._varied, self._uncertain], *form)
        self.depends_on(post, goal, self._varied, self._uncertain, self._not_bistable, *self._limits.values())

    def _some(self, label: str, words: str, first: list[str], post: Post) -> Any:
        options = {title: name for name, title in self._controls.titles().items()}
        menu = pn.widgets.MultiChoice(label=label, description=words, options=options, value=first, **STRETCHED)
        on_change(menu, post, self._list_boxes)
        return menu

    def _list_boxes(self) -> None:
        """Two for each parameter that is varied, and one for each that is uncertain."""
        titles = self._controls.titles()
        for name in set(self._varied.value) - set(self._bounds):
            sides = ("from", "to")
            self._bounds[name] = [entry(f"{titles[name]} {side}", _BOUND, "the slider's end") for side in sides]
            self.depends_on(self._post, *self._bounds[name])
        for name in set(self._uncertain.value) - set(self._tolerances):
            self._tolerances[name] = entry(f"{titles[name]} ±", _TOLERANCE, "exact")
            self.depends_on(self._post, self._tolerances[name])
        bounds = [each for name in self._varied.value for each in self._bounds[name]]
        self._boxes[:] = [*bounds, *(self._tolerances[name] for name in self._uncertain.value)]

    def _wish(self) -> Wish:
        bounds = {}
        for name in self._varied.value:
            knob, (low, high) = self._controls.knobs[name], self._bounds[name]
            bounds[name] = _number(low, knob.low), _number(high, knob.high)
        limits = {name: value for name, each in self._limits.items() if (value := _number(each)) is not None}
        tolerances = {name: value for name in self._uncertain.value if (value := _number(self._tolerances[name]))}
        return Wish(self._goal.value, bounds, limits, self._not_bistable.value, tolerances or None)

    def _search(self) -> None:
        try:
            system, wish = self._controls.system, self._wish()
        except ValueError as error:
            self.fail(str(error))
        else:
            self.request("the best design", lambda: best(system, wish), self._show)

    def _show(self, result: tuple[dict[str, float], list[str]]) -> None:
        values, remarks = result
        self._controls.set(values)
        system = self._controls.system
        found = ", ".join(setting(system, name, value) for name, value in values.items())
        self.up_to_date(notes=[" ".join([f"The best design has {found}.", *remarks])])
