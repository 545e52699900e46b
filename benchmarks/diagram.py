"""The Twistcar's bifurcation diagram in ω."""

import twistjax as tj
from benchmarks.timing import medians, peak_memory, timed

run = lambda: tj.bifurcation_diagram(tj.Twistcar(), "omega", (4, 8))
first, diagram = timed(run)
print(
    f"{len(diagram.bifurcations)} bifurcations: {first:.1f} s with compilation, "
    f"{medians(run)[0]:.2f} s after, {peak_memory():.0f} MB"
)
