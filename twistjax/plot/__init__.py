"""One function for each kind of result. Each but `animation` draws on `ax`, or on a new figure, and returns the axes.

Stable orbits are drawn solid and unstable ones dashed, in colours that colour-blind readers can tell apart.
"""

from twistjax.plot._animation import animation
from twistjax.plot._attractors import attractor, attractor_map
from twistjax.plot._bifurcations import bifurcation, curve, diagram
from twistjax.plot._chart import regime_chart
from twistjax.plot._design import design, pareto_front, sensitivities
from twistjax.plot._maps import basins, sweep
from twistjax.plot._motion import orbit, path, trajectory, waveform

__all__ = [
    "animation",
    "attractor",
    "attractor_map",
    "basins",
    "bifurcation",
    "curve",
    "design",
    "diagram",
    "orbit",
    "pareto_front",
    "path",
    "regime_chart",
    "sensitivities",
    "sweep",
    "trajectory",
    "waveform",
]
