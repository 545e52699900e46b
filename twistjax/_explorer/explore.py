"""The way in, which works without the extra `explore` as far as to say that it is missing."""

import importlib.util
from typing import Any

from twistjax._core.arrays import is_traced
from twistjax._core.system import ForcedSystem, with_arrays
from twistjax._tracing.model import model_of


def explore(system: ForcedSystem) -> Any:
    """A page with a slider for each parameter, and what the system does: its verdict, motions, map and diagram.

    A notebook displays it, and elsewhere its `show()` opens it in a browser. Its `system` is the one that the sliders
    are at. It needs the extra `explore`.
    """
    if is_traced(system := with_arrays(system)):
        raise TypeError("explore cannot be traced.")
    check_extra(ImportError)
    model_of(system)  # so that faulty equations are refused here
    from twistjax._explorer.views.explorer import Explorer

    return Explorer(system)


def check_extra(error: type[Exception]) -> None:
    """Raise this error unless Panel is installed, which brings Bokeh."""
    if importlib.util.find_spec("panel") is None:
        raise error(
            'The explorer needs the extra `explore`: pip install panel, or in a clone pip install ".[explore]".'
        )
