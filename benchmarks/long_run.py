"""Whether a run of the Twistcar costs in proportion to its length."""

import twistjax as tj
from benchmarks.timing import medians

run = lambda periods: lambda: tj.simulate(tj.Twistcar(), [0.1, 0.0, 0.0], periods)
errors = [float(run(periods)().error) for periods in (1_000, 10_000)]
short, long = medians(run(1_000), run(10_000))
print(f"1,000 periods: {short:.2f} s, error {errors[0]:.0e}")
print(f"10,000 periods: {long:.2f} s, error {errors[1]:.0e}: {long / short:.1f} times as long")
