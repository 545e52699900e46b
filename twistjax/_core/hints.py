"""What a model knows in advance about its own motions. Analyses do without any of it."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Hints(NamedTuple):
    bistable_in: str | None = None  # the frequency in which a pitchfork and a fold bound a zone of bistability
    main_parameter: str | None = None  # that a designer varies first
    runs_straight_ahead: bool = False  # on its symmetric orbit, by design. To run backward is then no merit
    starts_at_zero: bool = False  # by convention, and not from rest
    toward_outer_fold: list[float] | None = None  # if side branches fold more than once, a start for the outermost
    with_mirror: Callable[[], Any] | None = None  # makes the same system without the parts that break its mirror
    drawn_as: Callable[[], Any] | None = None  # makes a vehicle with an outline, for one that has none
