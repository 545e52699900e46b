"""The small-amplitude theory of the `Twistcar`, as differentiable functions. ε = A η ω² is the small parameter."""

from twistjax.asymptotics._averaging import steering_drift
from twistjax.asymptotics._balance import evaluate_balance, solve_balance
from twistjax.asymptotics._perturbation import max_mean_speed, mean_speed, optimal_delta, symmetric_solution
from twistjax.asymptotics._pitchfork import pitchfork_frequency

__all__ = [
    "evaluate_balance",
    "max_mean_speed",
    "mean_speed",
    "optimal_delta",
    "pitchfork_frequency",
    "solve_balance",
    "steering_drift",
    "symmetric_solution",
]
