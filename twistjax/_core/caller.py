"""The call that the user made, however deep in the package a message for them is written."""

import inspect
import warnings
from types import FrameType


def _outermost_frame() -> tuple[FrameType | None, int]:
    """The package's first frame on this thread's stack, and how many frames it lies above the caller's."""
    found: tuple[FrameType | None, int] = None, 0
    frame, depth = inspect.currentframe(), -1
    while frame is not None:
        if str(frame.f_globals.get("__name__")).startswith("twistjax."):
            found = frame, depth
        frame, depth = frame.f_back, depth + 1
    return found


def options_of_call() -> list[str]:
    """The names of that call's arguments. A remedy may name these, and not those of the calls that it makes."""
    frame, _ = _outermost_frame()
    return [] if frame is None else inspect.getargvalues(frame).args


def warn(message: str) -> None:
    """A warning that points at the user's own line."""
    _, depth = _outermost_frame()
    warnings.warn(message, stacklevel=depth + 2)
