"""What an integration is asked for, and what it gives back."""

from typing import NamedTuple

from jaxtyping import Array


class Control(NamedTuple):
    """`instant` is the least time that counts, and `periods` the interval's length in the system's own time.

    The method is implicit if `stiff`. If that is None, the implicit method takes over where the explicit one fails.
    If `explained`, a failure gives `guarded.BLEW_UP` or `guarded.CHATTERED` where that is its cause.
    `fewest_steps` keeps a run from taking the same steps as one that checks it. Reverse mode does without that.
    """

    rtol: Array
    longest_step: Array
    instant: Array | float = 1e-13
    periods: Array | float = 1.0
    stiff: bool | None = False
    explained: bool = False
    first_step: Array | float = 1.0
    fewest_steps: Array | float = 1.0


class Solution(NamedTuple):
    """y(1), or NaN if the integration fails; and a `first_step` for a like interval that follows."""

    end: Array
    next_step: Array
