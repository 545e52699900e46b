"""Which method's functions integrate a model."""

from collections.abc import Callable
from typing import NamedTuple

from twistjax._flow import flow, plain, sampling
from twistjax._tracing.model import Model


class Integrator(NamedTuple):
    """The functions by which a method integrates. Those of `flow.py` and `sampling.py` say what each does."""

    flow: Callable
    linearised: Callable
    flow_with_means: Callable
    sample: Callable


_FAST = Integrator(flow.flow, flow.linearised, flow.flow_with_means, sampling.sample)
_PLAIN = Integrator(plain.flow, plain.linearised, plain.flow_with_means, plain.sample)


def own_integrator(model: Model) -> Integrator:
    """That of the model's method, which finds a result."""
    return _PLAIN if model.method.name == "plain" else _FAST


def checking_integrator(model: Model) -> Integrator:
    """That which checks a result, and gives its derivatives.

    Plain steps can pass over a brief pulse, and `jacfwd` sees nothing of a jump. So where the equations have a
    switch, the fast method checks the plain method's results.
    """
    return _FAST if model.equations.switch_kinds else own_integrator(model)
